"""Masks as polygons: their edges are cut into fragments, and each moves along its normal."""
