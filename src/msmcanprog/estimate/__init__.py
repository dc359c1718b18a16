"""From a table of visits to a fitted model."""
