"""The mask file: the polygons of each tile as GDSII or OASIS records, and those records end to end."""
