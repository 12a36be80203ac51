"""Put a reading's discharge and velocity into words, for `flow.html` and the hydrograph."""

from dataclasses import dataclass

from floodeye.display import Display
from floodeye.formats.discharge import AnyReading, discharge_range, is_flow_doubted

_BOUNDS = {"within": "", "above": "≥ ", "below": "≤ "}
# Of the reasons why nothing was measured, those that a technician can mend.
_FAULTS = {
    "frame_rate": "frame rate too low",
    "too_few_frames": "too few frames",
    "no_frame_times": "the frames have no times",
    "one_bank": "the section has only one bank",
    "section_unmeasured": "too little of the section seen",
}


@dataclass(frozen=True)
class FlowWords:
    """What is said of a reading's flow. What it lacks is empty."""

    discharge: str
    sigma: str
    velocity: str
    marks: tuple[str, ...]  # which must go wherever the discharge goes
    fault: str


def describe_flow(reading: AnyReading, display: Display) -> FlowWords:
    """Word a reading's flow in the site's unit, with ≥ or ≤ before a bound."""
    m3_s, sigma_m3_s, m_s = (
        reading.discharge_m3_s,
        reading.discharge_sigma_m3_s,
        reading.velocity_m_s,
    )
    side, discharge, sigma, marks = discharge_range(reading), "", "", []
    if m3_s is not None:
        discharge = _BOUNDS[side] + display.discharge(m3_s).replace("3/s", "³/s")
        if sigma_m3_s is not None and side == "within":
            sigma = "±" + display.discharge(sigma_m3_s, figures=2).split()[0]
        if reading.discharge_source in ("rated", "extrapolated"):
            marks.append(str(reading.discharge_source))
    is_only_a_bound = side != "within" and reading.quality == "good" and m_s is None
    if (m3_s is not None or m_s is not None) and is_flow_doubted(reading) and not is_only_a_bound:
        marks.append("uncertain")
    velocity = "" if m_s is None else f"{display.length(m_s)}/s"
    fault = next((_FAULTS[one] for one in reading.flow_reasons if one in _FAULTS), "")
    if reading.frames == 1 and "too_few_frames" in reading.flow_reasons:
        fault = ""  # a camera that takes single pictures is not at fault
    return FlowWords(discharge, sigma, velocity, tuple(marks), fault)
