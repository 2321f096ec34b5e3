"""Source optimisation: correcting masks for some sources, and forecasting from each which to try next."""
