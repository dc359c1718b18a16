"""How people move between states, on arrays: rates, time grids, and steps through time."""
