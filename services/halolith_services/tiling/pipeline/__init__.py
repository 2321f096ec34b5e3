"""A job as steps that each do one thing for one tile, and the means to run them anywhere, in any order."""
