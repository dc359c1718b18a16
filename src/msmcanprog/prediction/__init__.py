"""What a model says of people with given covariates, with intervals."""
