"""The immutable description of a model, and its file."""
