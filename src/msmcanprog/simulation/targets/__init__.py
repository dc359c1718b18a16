"""Published summaries, and what a model gives for each."""
