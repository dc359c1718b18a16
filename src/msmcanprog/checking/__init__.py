"""A model held against visits: what it says of each person, and how well it fits."""
