"""Halolith in KLayout. It calls the `halolith` command, and imports only what KLayout comes with."""
