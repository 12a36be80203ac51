"""From the weighed evidence to a level, a bound or no answer, with the reasons for doubt."""

import numpy as np

from floodeye.arrays import Floats
from floodeye.gauging.estimate import Estimate
from floodeye.gauging.evidence import Evidence, weigh
from floodeye.gauging.fade import line_at_fade
from floodeye.gauging.line import Line, line_at_edge, slopes
from floodeye.gauging.profiles import running_mean, step
from floodeye.gauging.reference import Reference
from floodeye.gauging.texture import detail, motion, solidity
from floodeye.gauging.view import View
from floodeye.geometry.rungs import Rungs

NEAR_RUNGS = 5
# The share of the probability about the chosen line for a good reading, and for any at all.
SURE, LIKELY = 0.9, 0.55
CLEAR_EDGE = 0.15
EDGE_HINT = 0.4
VAGUE_RUNGS = 3.0
# Correlation with the reference at which ground is plainly in view.
IN_VIEW = 0.3


def judge(view: View, reference: Reference, rungs: Rungs, survey_sigma_m: float) -> Estimate:
    evidence = weigh(view, reference)
    near = _likeliest(evidence.chance)
    if near <= 1:
        return _drowned(view, reference, evidence, rungs, survey_sigma_m)
    if near >= view.rungs - 1:
        return _dry(view, evidence, rungs, survey_sigma_m)
    fade = line_at_fade(view, reference, near, _hints(evidence, near))
    line = fade or line_at_edge(view, near)
    sureness = _sureness(evidence.chance, near, round(line.boundary))
    clear = (fade or _borne_out(view, evidence, near)) and line.sigma < VAGUE_RUNGS
    doubts = {
        "no_clear_line": not clear or sureness < SURE,
        "not_level": slopes(view, near),
    }
    reasons = tuple(reason for reason, holds in doubts.items() if holds)
    if sureness < LIKELY:
        return Estimate.blind(*reasons)
    rung = line.boundary - 0.5
    sigma = max(line.sigma, _spread(evidence.chance, line.boundary) if reasons else 0)
    sigma_m = float(np.hypot(sigma * rungs.m_per_rung(rung), survey_sigma_m))
    return Estimate(rungs.level_at(rung), sigma_m, "within", reasons, _pixels(line, rungs))


def _hints(evidence: Evidence, near: int) -> Floats:
    """Where the other cues would have the knee of a fade."""
    cues = evidence.cues
    hints = EDGE_HINT * cues["edge"] + 0.3 * cues["mirror"] + cues["motion"]
    if evidence.edges.strength[near] >= 2 * CLEAR_EDGE:
        # Pattern that ends at a step did not fade under water: a wet wall had dimmed it.
        hints[: max(0, near - NEAR_RUNGS)] = -1000
    return hints


def _borne_out(view: View, evidence: Evidence, near: int) -> bool:
    """A step on textured ground is water only if the ground does not simply go on below it."""
    if evidence.edges.strength[near] < CLEAR_EDGE:
        return False
    above = slice(max(0, near - 10), near)
    likeness, moving = evidence.match.likeness(1), motion(view)
    return bool(
        solidity(view)[above].mean() < 0.3
        or step(detail(view), 10)[near] < -0.35
        or (likeness[above].mean() > IN_VIEW and step(likeness, 10)[near] < -IN_VIEW / 2)
        or (moving is not None and step(moving, 10)[near] > 0.35)
    )


def _likeliest(chance: Floats) -> int:
    """The best boundary of the best neighbourhood."""
    around = running_mean(np.pad(chance, NEAR_RUNGS), 2 * NEAR_RUNGS + 1)[NEAR_RUNGS:-NEAR_RUNGS]
    top = max(0, int(around.argmax()) - NEAR_RUNGS)
    return top + int(chance[top : top + 2 * NEAR_RUNGS + 1].argmax())


def _sureness(chance: Floats, *boundaries: int) -> float:
    top, bottom = max(0, min(boundaries) - NEAR_RUNGS), max(boundaries) + NEAR_RUNGS + 1
    return float(chance[top:bottom].sum())


def _spread(chance: Floats, boundary: float) -> float:
    return float(np.sqrt(chance @ (np.arange(len(chance)) - boundary) ** 2))


def _drowned(
    view: View, reference: Reference, evidence: Evidence, rungs: Rungs, survey_sigma_m: float
) -> Estimate:
    """No line, and none of the ground. Snow or new growth hide it too, but keep still."""
    moving = motion(view)
    moves = moving is not None and np.median(moving) > 0.8
    ground = reference.dry > 0.5
    lost = (detail(reference.view) - detail(view))[ground]
    smoother = bool(ground.any()) and np.percentile(lost, 75) > 0.35
    sureness = _sureness(evidence.chance, 0)
    if not (moves or smoother):
        return Estimate.blind("no_clear_line")
    reasons = () if moves and sureness >= LIKELY else ("no_clear_line",)
    sigma_m = float(np.hypot(rungs.m_per_rung(0), survey_sigma_m))
    return Estimate(rungs.level_at(0), sigma_m, "above", reasons)


def _dry(view: View, evidence: Evidence, rungs: Rungs, survey_sigma_m: float) -> Estimate:
    """This can clear an alarm, so ground must be seen: the lack of a line is not enough."""
    in_view = evidence.match.likeness(9) > IN_VIEW
    sureness = _sureness(evidence.chance, view.rungs)
    if sureness < LIKELY or not in_view[view.rungs // 3 :].any():
        return Estimate.blind("no_clear_line")
    reasons = () if sureness >= SURE and in_view[-view.rungs // 5 :].any() else ("no_clear_line",)
    sigma_m = float(np.hypot(rungs.m_per_rung(view.rungs), survey_sigma_m))
    return Estimate(rungs.level_at(view.rungs), sigma_m, "below", reasons)


def _pixels(line: Line, rungs: Rungs) -> Floats:
    last = np.array(rungs.seen.shape[::-1]) - 1
    columns, rows = np.clip(line.points - [0.5, 0.5], 0, last).round().astype(int).T
    return np.asarray(rungs.pixels[rows, columns])
