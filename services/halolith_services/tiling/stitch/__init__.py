"""Stitching: from the results of neighbouring tiles to the polygons of each, with no trace of the cuts."""
