"""From rasters to polygons that keep the mask rules, and from polygons to files."""
