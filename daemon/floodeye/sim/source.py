"""Rendered rivers as a camera, for `source = "sim:<scenario>"`."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import partial

from floodeye.capture.burst import Burst
from floodeye.errors import ConfigError
from floodeye.sim.scene import Scene

_FRAMES = 8


def flood_level_m(elapsed_s: float) -> float:
    """A flood wave in fast motion: 0.5 m, rising smoothly to 3 m in 22 s, where it stays."""
    progress = min(max(elapsed_s / 22, 0.0), 1.0)
    return 0.5 + 2.5 * math.sin(progress * math.pi / 2) ** 2


def flash_level_m(elapsed_s: float) -> float:
    """The same wave in a quarter of the time."""
    return flood_level_m(4 * elapsed_s)


def outburst_level_m(elapsed_s: float) -> float:
    """A glacial lake at 2.9 m. After 6 s its dam gives way, and in 22 s it drains to 0.4 m."""
    return 3.4 - flood_level_m(elapsed_s - 6)


def calm_level_m(elapsed_s: float) -> float:
    """A river that stays within 3 cm of 0.8 m."""
    return 0.8 + 0.03 * math.sin(elapsed_s / 20)


SCENARIOS: dict[str, Callable[[float], float]] = {
    "flood": flood_level_m,
    "flash": flash_level_m,
    "outburst": outburst_level_m,
    "calm": calm_level_m,
}


class SimulatedCamera:
    """Watches the default `Scene`. The scenario's clock starts at the first capture."""

    def __init__(self, scenario: str) -> None:
        if scenario not in SCENARIOS:
            known = " or ".join(f"'sim:{name}'" for name in SCENARIOS)
            raise ConfigError(f"source 'sim:{scenario}' is not a known simulation; use {known}")
        self._scenario = scenario
        self._start: datetime | None = None
        self.scene = Scene()

    def capture(self, now: datetime) -> Burst:
        self._start = self._start or now
        elapsed_s = (now - self._start).total_seconds()
        level_m = SCENARIOS[self._scenario](elapsed_s)
        frames = partial(self.scene.frames, level_m, _FRAMES, start_s=elapsed_s)
        return Burst(time=now, source=f"sim:{self._scenario}", frames=frames, simulated=True)
