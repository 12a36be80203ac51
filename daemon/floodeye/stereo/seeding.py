"""Seeds without a surface to start from: try every level that the water could have."""

from dataclasses import replace

import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.stereo.correlation import Stage, correlate, peaks
from floodeye.stereo.growing import Matches, coherent
from floodeye.stereo.lattice import Lattice
from floodeye.stereo.settings import Settings

_WIDEST_SEARCH = 0.75  # of the cameras' height above the water
_STRICTER = 0.1
_LEAD = 0.1  # over the best match at another height: regular waves repeat themselves
_SAME_STEPS = 2.5


def seeds(
    textures: tuple[Frame, Frame], lattice: Lattice, stage: Stage, rules: Settings
) -> Matches:
    """The rays that have one strong match, and one only, in the whole range of heights."""
    flat = np.nan_to_num(lattice.flat_disparity_px(stage.shape(lattice.size)))
    search = min(_WIDEST_SEARCH, (rules.search_m or np.inf) / lattice.clearance_m)
    lowest, highest = flat * (1 / (1 + search) - 1), flat * (1 / (1 - search) - 1)
    stage = replace(stage, reach=3)
    best, rival, parallax = (np.zeros_like(flat) for _ in range(3))
    for around in _levels(lowest, highest, (2 * stage.reach - 2) * stage.step_px, lattice.size[0]):
        found = peaks(correlate(textures, around, stage))
        here = around + (found.step - stage.reach) * stage.step_px
        possible = (found.contrast >= rules.min_contrast) & (here > lowest) & (here < highest)
        score = found.correlation * possible
        elsewhere = np.abs(here - parallax) > _SAME_STEPS * stage.step_px
        rival = np.maximum(rival, np.minimum(score, best) * elsewhere)
        parallax, best = np.where(score > best, here, parallax), np.maximum(score, best)
    sure = (best >= rules.min_correlation + _STRICTER) & (best - rival >= _LEAD)
    return Matches(parallax, best, coherent(parallax, sure, stage))


def _levels(lowest: Floats, highest: Floats, stride_px: float, width_px: int) -> list[Floats]:
    """Level surfaces, at most a stride apart on any ray."""
    span = highest - lowest
    count = int(min(float(span.max()), 2 * width_px) / stride_px) + 2
    return [lowest + span * float(share) for share in np.linspace(0, 1, count)]
