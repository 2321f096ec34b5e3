"""Process nodes and mask rules: plain data."""
