"""Plots, HTML and markers, from messages and arrays. Nothing here calls a server."""
