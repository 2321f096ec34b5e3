"""The compiled CPU kernels. Arrays in, arrays out.

A kernel is a plain function that Numba compiles on first use. It allocates nothing and releases the GIL. Most take a
range `first, stop` of rows or panels that do not depend on one another, so cores can share the range and the result
stays the same.
"""

from halolith_services.compiled.targets import choose_level

choose_level()  # Numba reads its target once, when one of these modules imports it
