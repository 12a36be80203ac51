"""The sentence for people in an alarm event. It has to stand alone in a text message."""

from floodeye.config.alarms import LevelAlarm
from floodeye.readings import Reading
from floodeye.warning.events import Transition

_LEVELS = {
    "within": "is at {:.3f} m",
    "above": "is over the top of the gauge ({:.3f} m)",
    "below": "is under the foot of the gauge ({:.3f} m)",
}


def sentence(rule: LevelAlarm, state: Transition, reading: Reading) -> str:
    simulated = "SIMULATED. " if reading.simulated else ""
    doubt = " The reading is doubtful." if reading.quality == "suspect" else ""
    level = _LEVELS[reading.range].format(reading.level_m)
    return (
        f"{simulated}{rule.severity.capitalize()} {state} at {reading.station}: "
        f"the water at {reading.gauge} {level}; "
        f"the alarm is set for {rule.level_m:.3f} m or {rule.kind}.{doubt}"
    )
