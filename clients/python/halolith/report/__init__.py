"""The page about a mask, with the close-ups that it asks a server for."""
