"""What the data say of the parameters, beyond a Wald interval."""
