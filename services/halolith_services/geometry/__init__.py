"""Polygons: as arrays of rings, as pixels, and under Booleans. KLayout does the Booleans, behind these modules."""
