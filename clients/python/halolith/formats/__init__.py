"""The files that users give and get, other than layouts: nodes, gauge sheets and pictures."""
