"""A record of any length from one repeat of a sea, rendered once and kept on disk."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from floodeye.arrays import Frame
from floodeye.sim.sea import Sea


def replay(
    sea: Sea, rate_hz: float, epochs: int, folder: Path
) -> Iterator[tuple[float, Frame, Frame]]:
    """Times and frames, equal to `sea.frames` at level zero. Only the noise is new in a repeat.

    Files are named for the scene and the instant. Empty the folder when the renderer changes.
    """
    scene = hashlib.sha256(repr(sea).encode()).hexdigest()[:12]
    for epoch in range(epochs):
        time_s = epoch / rate_hz
        path = folder / f"{scene}-{time_s % sea.state.repeat_s:.6f}.npy"
        if not path.exists():
            partial = path.with_suffix(".partial.npy")
            np.save(partial, sea.clean_frames(time_s))
            partial.replace(path)
        yield time_s, *sea.with_noise(list(np.load(path)), time_s)
