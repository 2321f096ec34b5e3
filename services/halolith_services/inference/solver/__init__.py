"""The one gradient loop that the ILT models share. A model gives it a `Recipe`.

Gradients are written out by hand, term by term, and tested against finite differences. Every step is local and
follows a fixed schedule, so neighbouring tiles reach the same mask where they overlap.
"""
