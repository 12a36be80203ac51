"""Independent pieces of work on every core. OpenCV and NumPy let go of the interpreter's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import cv2

Piece = TypeVar("Piece")
Result = TypeVar("Result")
_MOST_THREADS = 4


def in_parallel(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Results in order. `cv2.setNumThreads` limits these threads too, and none outlives a call."""
    threads = min(cv2.getNumThreads(), len(pieces), _MOST_THREADS)
    if threads <= 1:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, pieces))
