"""Two streams of timed frames into epochs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

TOLERANCE_S = 0.01
_ROUNDING_S = 1e-6


@dataclass(frozen=True, eq=False)
class Epoch(Generic[T]):
    """`time_s` is the first camera's; `skew_s` is how much later the second frame was taken."""

    time_s: float
    skew_s: float
    first: T
    second: T


def paired(
    first: Iterable[tuple[float, T]],
    second: Iterable[tuple[float, T]],
    tolerance_s: float = TOLERANCE_S,
    offset_s: float = 0.0,
) -> Iterator[Epoch[T]]:
    """Frames within the tolerance of each other, once `offset_s` is added to the second's times.

    A frame with no partner is dropped. Nothing is read ahead, so a live epoch is not held back;
    a tolerance under half the frame interval leaves each frame only one possible partner.
    """
    firsts, seconds = _advancing(first), _advancing(second)
    one, other = next(firsts, None), next(seconds, None)
    while one is not None and other is not None:
        skew_s = other[0] + offset_s - one[0]
        together = abs(skew_s) <= tolerance_s + _ROUNDING_S
        if together:
            yield Epoch(one[0], skew_s, one[1], other[1])
        if together or skew_s > 0:
            one = next(firsts, None)
        if together or skew_s < 0:
            other = next(seconds, None)


def _advancing(frames: Iterable[tuple[float, T]]) -> Iterator[tuple[float, T]]:
    """Without the frames whose time repeats, goes back or is NaN."""
    latest_s = float("-inf")
    for time_s, frame in frames:
        if time_s > latest_s:
            latest_s = time_s
            yield time_s, frame
