"""Reading tables as people save them, and turning their cells into numbers, labels and ages."""
