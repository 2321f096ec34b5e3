"""How well a mask prints."""
