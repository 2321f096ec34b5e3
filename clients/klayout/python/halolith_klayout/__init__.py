"""Halolith in KLayout. It calls the `halolith` command, and imports only what KLayout comes with.

It keeps to Python 3.6, which KLayout has on older Linux.
"""
