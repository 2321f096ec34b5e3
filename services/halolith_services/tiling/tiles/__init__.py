"""A plan as tiles: where they lie, working on many at once, and tracing their pixels."""
