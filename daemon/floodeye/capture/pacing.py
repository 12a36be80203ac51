"""Choose a burst's frames by timestamp."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from floodeye.arrays import Frame

_OVERRUN_S = 5.0  # a camera slower than the rate gives fewer frames rather than a late alarm


@dataclass(frozen=True)
class Shot:
    """A picture on offer. Most are passed over, so its pixels are made only on demand."""

    stream_s: float
    """On the source's own clock."""
    arrived_s: float
    """On this machine's monotonic clock."""
    pixels: Callable[[], Frame | None]
    """None if the picture proves damaged."""


def choose(
    shots: Iterable[Shot], frames: int, fps: float, warmup_s: float
) -> Iterator[tuple[float, Frame]]:
    """The shot nearest each tick after the warm-up, with its time on the monotonic clock.

    It ends with the last frame, without waiting for another shot. A source that ends within the
    warm-up, as a stills camera does, gives its last picture.
    """
    count, due_s, first_s, offset_s, shot = 0, math.nan, math.nan, math.inf, None
    for time_s, step_s, shot in _steady(shots):
        if not count:  # a camera may open with old frames; the least delayed tells the time
            offset_s = min(offset_s, shot.arrived_s - time_s)
            due_s, first_s = warmup_s, time_s
        if time_s + min(step_s, 1 / fps) / 2 < due_s or (frame := shot.pixels()) is None:
            continue
        yield time_s + offset_s, frame
        on_time = count and time_s - due_s < 0.5 / fps
        count, due_s = count + 1, (due_s if on_time else time_s) + 1 / fps
        if count == frames or time_s - first_s > (frames - 1) / fps + _OVERRUN_S:
            return
    if not count and shot and (frame := shot.pixels()) is not None:
        yield shot.arrived_s, frame


def _steady(shots: Iterable[Shot]) -> Iterator[tuple[float, float, Shot]]:
    """Each shot's time since the first and since the last. Arrival bridges a jump of the clock."""
    time_s, last = 0.0, None
    for shot in shots:
        step_s = 0.0
        if last:
            step_s, waited_s = shot.stream_s - last.stream_s, shot.arrived_s - last.arrived_s
            if not 0 < step_s <= waited_s + _OVERRUN_S:
                step_s = waited_s
        time_s, last = time_s + step_s, shot
        yield time_s, step_s, shot
