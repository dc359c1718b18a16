"""Maximum likelihood, its result, and what rests on fitting again."""
