"""Partially coherent imaging, from the source to the resist. Tensors in, tensors out.

Images are `[y, x]` with y up. A spectrum is `[fy, fx]`, odd in size, with zero frequency at its centre.
"""
