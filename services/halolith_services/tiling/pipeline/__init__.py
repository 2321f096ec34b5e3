"""A job as one graph of stages, and the means to run it on any cores, workers or shards. Begin at `stages`."""
