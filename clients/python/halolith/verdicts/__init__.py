"""A verdict in words: its faults, their order, and what to try against them."""
