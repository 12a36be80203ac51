"""From seeds to a surface: match around what is known, and keep what joins on to it."""

from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.stereo.correlation import Stage, correlate, peaks
from floodeye.stereo.settings import Settings

_SMALLEST_PATCH = 2  # in windows: chance matches come in patches of about one
_SETTLED = 1.01


@dataclass(frozen=True, eq=False)
class Matches:
    """For each ray of a stage. Parallax and correlation mean something only where `accepted`."""

    parallax_px: Floats
    correlation: Floats
    accepted: Mask

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.accepted))

    def approximate_px(self, shape: tuple[int, ...]) -> Floats:
        """A smooth surface without holes, to search around."""
        whole = cv2.medianBlur(filled(self.parallax_px, self.accepted), 3)
        return cv2.resize(cv2.blur(whole, (3, 3)), shape[::-1])


def filled(values: Floats, known: Mask) -> Floats:
    """Each hole takes the mean of the nearest known values, found up a pyramid."""
    weight = known.astype(np.float32)
    return _spread(values * weight, weight)


def _spread(weighted: Floats, weight: Floats) -> Floats:
    if max(weight.shape) <= 2:
        return np.full_like(weighted, weighted.sum() / max(weight.sum(), 1e-12))
    around = cv2.resize(_spread(cv2.pyrDown(weighted), cv2.pyrDown(weight)), weight.shape[::-1])
    trust = np.maximum(weight, 0.1)
    return np.asarray((weighted + around * (trust - weight)) / trust)


def refine(textures: tuple[Frame, Frame], around: Floats, stage: Stage, rules: Settings) -> Matches:
    """Match each ray within the stage's reach of an approximate parallax."""
    found = peaks(correlate(textures, around, stage))
    parallax = around + (found.step - stage.reach) * stage.step_px
    sharp = found.sharp(rules.min_correlation, rules.min_contrast)
    return Matches(parallax, found.correlation, coherent(parallax, sharp, stage))


def coherent(
    parallax_px: Floats, accepted: Mask, stage: Stage, windows: int = _SMALLEST_PATCH
) -> Mask:
    """Without the small patches that do not continue their surroundings."""
    eighths = np.clip(parallax_px * (8 / stage.step_px), -16000, 16000).astype(np.int16)
    marked = (eighths + np.int16(16001)) * accepted
    cv2.filterSpeckles(marked, 0, windows * stage.window[0] * stage.window[1], 8)
    return np.asarray(marked != 0)


def grow(
    textures: tuple[Frame, Frame], seeds: Matches, stage: Stage, rules: Settings, rounds: int
) -> Matches:
    """Each round starts every ray from its matched neighbours, until no more join."""
    known = seeds
    for done in range(rounds):
        found = refine(textures, known.approximate_px(known.accepted.shape), stage, rules)
        grown = Matches(found.parallax_px, found.correlation, _joined(found.accepted, known))
        if done and grown.count <= known.count * _SETTLED:
            return grown
        known = grown
    return known


def _joined(accepted: Mask, known: Matches) -> Mask:
    """The patches that reach a known ray along any of the eight directions."""
    count, patches = cv2.connectedComponents(accepted.astype(np.uint8), connectivity=8)
    labels = np.asarray(patches, np.int32)
    keep = np.zeros(count, bool)
    keep[labels[known.accepted & accepted]] = True
    return np.asarray(keep.take(labels))
