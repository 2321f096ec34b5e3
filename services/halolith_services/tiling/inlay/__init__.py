"""Changing a mask of finished polygons in some places, and leaving all the rest exactly as it is."""
