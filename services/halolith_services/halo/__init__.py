"""HaloPlannerService: how wide the halo is, and where the tiles lie."""
