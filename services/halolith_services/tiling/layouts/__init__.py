"""From files to shapes, and from shapes to rasters."""
