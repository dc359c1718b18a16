"""A scenario's outcomes at many draws of whatever is uncertain."""
