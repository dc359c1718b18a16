"""Shows how well a model fits its visits, and how well they determine it."""
