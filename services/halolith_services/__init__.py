"""The three Halolith services, and the physics and data they stand on."""
