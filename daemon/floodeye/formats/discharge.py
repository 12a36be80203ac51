"""Judge a reading's discharge, so that the centre, the pages and the exports agree about it."""

from floodeye.payloads import LevelPayload
from floodeye.readings import Range, Reading

DOUBTS = ("level_bound", "level_doubtful", "section_open", "beyond_rating")
"""The flow reasons that doubt a value. The others say why nothing was measured."""

FLOW_WAIT_S = 120.0
"""For how long after a reading its flow may still come. Meanwhile the one before is shown."""

AnyReading = Reading | LevelPayload


def has_flow(reading: AnyReading) -> bool:
    """Tell whether a reading has a discharge or a velocity."""
    return reading.discharge_m3_s is not None or reading.velocity_m_s is not None


def is_flow_measured(reading: AnyReading) -> bool:
    """Tell whether the water's motion was measured, even if too little of it for a discharge."""
    return reading.velocity_m_s is not None or reading.discharge_source == "measured"


def is_flow_final(reading: AnyReading) -> bool:
    """Tell whether a reading has a measured flow, or says why it has none.

    A burst that a busy station passed over says nothing against the flow before it.
    """
    causes = set(reading.flow_reasons).difference(DOUBTS, ["passed_over"])
    return is_flow_measured(reading) or bool(causes)


def may_stand_in(earlier: AnyReading, present: AnyReading) -> bool:
    """Tell whether an earlier flow may be shown while the present one is awaited.

    A gauge that has gone blind loses its discharge at once.
    """
    has_gone_blind = present.level_m is None and earlier.level_m is not None
    return is_flow_final(earlier) and not is_flow_final(present) and not has_gone_blind


def rank_flow(reading: AnyReading) -> tuple[bool, bool, int, bool]:
    """Rank the copies of one reading. The copy that was made last ranks highest."""
    said = len(reading.flow_reasons), reading.discharge_m3_s is not None
    return is_flow_measured(reading), is_flow_final(reading), *said


def discharge_range(reading: AnyReading) -> Range:
    """Return whether a discharge is a bound, as one rated from a bound or beyond its rating is.

    One that is measured on a bound's plane may err either way, so it is only in doubt.
    """
    if reading.discharge_source == "measured":
        return "within"
    return "above" if "beyond_rating" in reading.flow_reasons else reading.range


def is_flow_doubted(reading: AnyReading) -> bool:
    """Tell whether the level or the section puts a velocity or a discharge in doubt."""
    is_level_good = reading.quality == "good" and reading.range == "within"
    return not is_level_good or any(one in DOUBTS for one in reading.flow_reasons)
