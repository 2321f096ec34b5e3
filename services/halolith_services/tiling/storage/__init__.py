"""What a tiler keeps: the job folder, and the layouts in it."""
