"""The two back ends that the solver computes with: the compiled kernels on NumPy arrays, and torch on tensors.

`interface` says what each offers, and `choice` picks one. The arithmetic of the losses and of the solver's steps is in
`compiled/formulas.py`, and both run those same functions. They differ only in how they go over the pixels.
"""
