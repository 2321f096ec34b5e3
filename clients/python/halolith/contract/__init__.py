"""What the client and the servers share: the channel, statuses, and the forms of rasters and polygons on the wire."""
