"""From a table of visits to a panel that has been checked against a model."""
