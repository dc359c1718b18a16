"""The best screening strategy within limits."""
