"""Array sizes that the FFT likes."""

from __future__ import annotations

Shape = tuple[int, int]


def fast_size(at_least: int, multiple_of: int = 1) -> int:
    """The smallest size from `at_least` up that is `multiple_of` times a product of 2, 3 and 5."""
    count = max(-(-at_least // multiple_of), 1)
    while 30 ** count.bit_length() % count:
        count += 1
    return count * multiple_of
