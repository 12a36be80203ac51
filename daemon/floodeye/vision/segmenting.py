"""Which pixels are the water: a cue proposes, appearance and neighbours decide."""

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.vision.appearance import Appearance, tones
from floodeye.vision.pictures import blurred
from floodeye.vision.regions import cables, components, without_specks
from floodeye.vision.smoothing import EdgeSmoother

_ROUNDS = 3
_REACH = 0.025  # of the longer side
_EDGE = 0.25  # in log brightness
_SURE = 0.8
_LOOKS = 1.2  # a little more than the cue, so that appearance can overrule swaying reeds
_OWN_VOTE = 0.5  # keeps a narrow channel from being outvoted by its banks
_SIDE_WATER = 0.1  # of the main water's evidence
_ALIKE = 0.6
_BLANK = 0.25  # a region whose mean cue is lower shows no sign of water


class Segmenter:
    """For one picture. `seed` is the row and column of a pixel known to be water."""

    def __init__(self, mean: Floats, rough: Floats, seed: tuple[int, int] | None) -> None:
        self._seed = seed
        self._appearance = Appearance(mean, rough)
        brightness, *tints = tones(mean)
        guides = [brightness, *(2 * tint for tint in tints)]
        self._smooth = EdgeSmoother(guides, _REACH * max(rough.shape), _EDGE)

    def water(self, cue: Floats, side_waters: bool) -> Mask:
        """The water at the seed, or else the water with most evidence. May be empty.

        `side_waters` adds large, like regions, such as a pier or a bar cuts off.
        """
        # Votes can break a cable into dashes that pass for stones, so it is sought here too.
        in_front = cables(_convincing(without_specks(blurred(cue, 0.7) > _BLANK), cue))
        guess = self._smooth(cue)
        # Only what the cue is sure of teaches appearance, or a leak would feed itself.
        sure = np.minimum(np.abs(guess) / _SURE, 1)
        wet_example, dry_example = (guess > 0) * sure**2, sure**4
        water = self._body(guess > 0, cue, side_waters)
        for _ in range(_ROUNDS):
            looks = self._appearance.judge(water * wet_example, ~water * dry_example)
            votes = cue + _LOOKS * looks + self._appearance.continues(water)
            belief = self._smooth(votes) + _OWN_VOTE * blurred(votes, 1.0)
            water = self._body((belief > 0) | in_front, cue, side_waters)
        return water

    def _body(self, wet: Mask, cue: Floats, side_waters: bool) -> Mask:
        wet = without_specks(wet)
        wet |= cables(_convincing(wet, cue))
        if not wet.any():
            return wet
        labels, _ = components(wet)
        evidence = _evidence(labels, cue)
        large = evidence > _SIDE_WATER * evidence.max()
        main = _region_at(self._seed, labels, large) if self._seed else int(evidence.argmax())
        body: Mask = labels == main
        others = [labels == n for n in np.flatnonzero(large) if side_waters and n != main]
        alike = [other for other in others if self._appearance.likeness(other, body) > _ALIKE]
        joined: Mask = np.any([body, *alike], axis=0)
        return joined


def _convincing(wet: Mask, cue: Floats) -> Mask:
    """Without regions that are merely blank, or a thin horizon would be a cable across water."""
    labels, _ = components(wet)
    support = np.bincount(labels.ravel(), cue.ravel() - _BLANK)
    kept: Mask = wet & (support > 0)[labels]
    return kept


def _evidence(labels: Ints, cue: Floats) -> Floats:
    """For each region. The top of a picture counts less: it is where the sky is."""
    lowness = np.linspace(0.25, 1, len(cue))[:, None]
    return np.bincount(labels.ravel(), (np.maximum(cue, 0.01) * lowness * (labels > 0)).ravel())


def _region_at(seed: tuple[int, int], labels: Ints, large: Mask) -> int:
    """Or the nearest large one: the seed may have fallen on a stone or on foam."""
    if labels[seed]:
        return int(labels[seed])
    rows, columns = np.nonzero(large[labels])
    nearest = np.argmin((rows - seed[0]) ** 2 + (columns - seed[1]) ** 2)
    return int(labels[rows[nearest], columns[nearest]])
