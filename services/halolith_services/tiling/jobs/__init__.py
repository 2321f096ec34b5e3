"""Running, storing and resuming jobs."""
