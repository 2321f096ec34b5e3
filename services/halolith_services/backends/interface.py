"""What a back end offers. Images are periodic, and shaped `[..., y, x]`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, Protocol, Self, TypeVar

from numpy.typing import NDArray

from halolith.contract.moves import Edges, Indices, Points
from halolith_services.compiled.formulas import AdamStep, AreaWeights, EdgeWeights, Room
from halolith_services.compiled.losses import AreaCorners


class Array(Protocol):
    """What NumPy arrays and tensors have in common. Anything else is asked of their back end."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> object: ...
    @property
    def device(self) -> object: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Self]: ...
    def __getitem__(self, index: Any, /) -> Self: ...
    def __setitem__(self, index: Any, values: Any, /) -> None: ...
    def __neg__(self) -> Self: ...
    def __invert__(self) -> Self: ...
    def __add__(self, other: Any, /) -> Self: ...
    def __radd__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __rsub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __rmul__(self, other: Any, /) -> Self: ...
    def __truediv__(self, other: Any, /) -> Self: ...
    def __rtruediv__(self, other: Any, /) -> Self: ...
    def __mod__(self, other: Any, /) -> Self: ...
    def __pow__(self, other: Any, /) -> Self: ...
    def __and__(self, other: Any, /) -> Self: ...
    def __or__(self, other: Any, /) -> Self: ...
    def __lt__(self, other: Any, /) -> Self: ...
    def __le__(self, other: Any, /) -> Self: ...
    def __ge__(self, other: Any, /) -> Self: ...
    def __gt__(self, other: Any, /) -> Self: ...
    def clip(self, *bounds: Any, **named: Any) -> Self: ...
    def sum(self, axis: int, /) -> Self: ...
    def cumsum(self, axis: int, /) -> Self: ...
    def flatten(self) -> Self: ...
    def round(self) -> Self: ...


A = TypeVar("A", bound=Array)
Interpolation = Literal["bilinear", "bicubic"]


class Functions(Protocol[A]):
    """The functions that NumPy and torch both have, under the same names."""

    def stack(self, arrays: Sequence[A], axis: int = 0, /) -> A: ...
    def concatenate(self, arrays: Sequence[A], axis: int = 0, /) -> A: ...
    def where(self, condition: A, then: A | float, otherwise: A | float, /) -> A: ...
    def roll(self, array: A, by: int | tuple[int, int], axis: int | tuple[int, int] = 0, /) -> A: ...
    def sign(self, array: A, /) -> A: ...
    def sqrt(self, array: A, /) -> A: ...
    def round(self, array: A, /, *, out: A) -> A: ...
    def clip(self, array: A, low: float, high: float, /, *, out: A) -> A: ...
    def zeros_like(self, array: A, /) -> A: ...
    def ones_like(self, array: A, /) -> A: ...


class Rounds(Protocol[A]):
    """The rounds of one settling. A pixel keeps its moments for as long as it stays beside an edge."""

    def begin(self, distance: A) -> None:
        """Measure the limits of a distance field `[window, y, x]`, which is overwritten, and start within them."""

    def mask(self) -> A:
        """The share of each pixel that is now covered."""

    def descend(self, gradient: A, step: AdamStep) -> None:
        """Take one step, cut off at the limits. The gradient may be on wider pixels."""

    def distance(self) -> A:
        """End the round, and give the distance field that it has come to."""


class MovingShapes(Protocol[A]):
    """Polygons whose edges move."""

    def coverage(self, offsets_nm: A) -> A:
        """The share of each pixel that is inside, once the fragments have moved by their offsets."""

    def gradient(self, offsets_nm: A, by_pixel: A) -> A:
        """The integral of a gradient `[y, x]`, perhaps on wider pixels, along each moved fragment, per drawn length."""


class Backend(Protocol[A]):
    """The work on one kind of array. Each back end is a module with these functions."""

    def like(self, values: Array | NDArray[Any], other: A) -> A:
        """Some values as the kind of array that another is, on its device. Floats also take its precision."""

    def copied(self, array: A) -> A:
        """A contiguous copy."""

    def sums_at(self, index: A, values: A, count: int) -> A:
        """For each of so many indices, the sum of its values."""

    def least_at(self, index: A, values: A) -> A:
        """For as many indices as there are values, the least of each one's, or infinity."""

    def wrapped(self, image: A, border: int) -> A:
        """The image with so many pixels of its periodic continuation on every side."""

    def blur(self, image: A, passes: int, kept: float) -> A:
        """The image after some passes of [1 2 1] / 4 along both axes, mixed with a share `kept` of itself."""

    def add_blur(self, onto: A, image: A, passes: int, weight: float, constant: float) -> None:
        """Add a weighted blur of an image, and a constant, to another in place."""

    def halved(self, image: A) -> A:
        """The image on pixels twice as wide, each by the weights [1 3 3 1] / 8 along both axes.

        That lets a tenth as much alias as a mean does. Its transpose is a quarter of `refine`.
        """

    def refine(self, image: A, factor: int, mode: Interpolation) -> A:
        """The image interpolated onto pixels `factor` times as fine."""

    def dilate(self, image: A, low: int, high: int) -> A:
        """For each pixel, the largest from `low` pixels below to `high` above, along both axes."""

    def clipped(self, image: A, most: float) -> A:
        """The image cut off at so much to either side of zero. It may be overwritten."""

    def sigmoid(self, image: A, steepness: float) -> A:
        """1 / (1 + exp(−steepness·image))."""

    def through_sigmoid(self, gradient: A, output: A, scale: float) -> A:
        """scale·gradient·output·(1 − output): the chain rule through a sigmoid. It may overwrite `gradient`."""

    def distance_of(self, level_set: A, reach_px: float) -> A:
        """The signed distance from a level set's zero contour, up to a reach."""

    def straightener(self, target: A, passes: int, gain: float, stride_px: float) -> Callable[[A, float], A]:
        """What moves fields, by a share of the way, towards their mean a stride ahead and behind along drawn edges."""

    def adam(self, values: A, mean: A, square: A, gradient: A, step: AdamStep) -> None:
        """Take a step of Adam in place, with those two moments."""

    def rounds(self, room: Room, held: tuple[A, A] | None) -> Rounds[A]:
        """The rounds of a settling. `held` has the pixels that may not change, and a field with their values."""

    def moving_shapes(
        self, edges: Edges, pieces: Indices, pixel_nm: float, kept_nm: complex, pixels: A
    ) -> MovingShapes[A]:
        """Shapes on pixels like some others, with each edge in so many pieces. All beyond `kept_nm` is cut off."""

    def edge_gradient(
        self, sites: Sequence[tuple[Points, NDArray[Any]]], bounds: A, foci: NDArray[Any]
    ) -> Callable[[A, A | None, EdgeWeights], A]:
        """What gives the edge loss's gradient by splines `[window, focus, y, x]`, after adding any residual to them.

        Each window has its sites' points in pixels, as `[(inside, outside, on the edge), site]`, and their lengths.
        `bounds` has the floor and the ceiling at dose 1. `foci` has rows of the least dose, the most, and the focus's
        share of the window term.
        """

    def area_gradient(self, images: A, target: A, emphasis: A, corners: AreaCorners, weights: AreaWeights) -> A:
        """The area loss's gradient by images `[..., focus, y, x]`."""
