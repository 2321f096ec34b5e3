"""Reading layout files into shapes, and turning shapes into rasters."""
