"""TilingService: read, rasterise, dispatch, stitch, write, and the jobs that do so."""
