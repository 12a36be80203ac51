"""One alarm on a bench, which restarts it after every step."""

import json
from datetime import timedelta

from floodeye.alarms.engine import step, tick
from floodeye.alarms.events import AlarmState
from floodeye.config.alarms import (
    DischargeAlarm,
    ForecastAlarm,
    LevelAlarm,
    RateAlarm,
    VelocityAlarm,
)
from tests.records import START

COMMON = {"gauge": "staff", "severity": "warning"}
HIGH = LevelAlarm(id="high", kind="above", level_m=2.0, **COMMON)
LOW = LevelAlarm(id="low", kind="below", level_m=1.0, **COMMON)
RISE = RateAlarm(id="rise", kind="rise", rate_m_per_h=0.3, window_s=900, **COMMON)
FALL = RateAlarm(id="fall", kind="fall", rate_m_per_h=0.1, window_s=7200, **COMMON)
SOON = ForecastAlarm(id="soon", kind="forecast", level_m=2.0, horizon_s=3600, **COMMON)
MUCH = DischargeAlarm(id="much", kind="discharge", discharge_m3_s=100, **COMMON)
FAST = VelocityAlarm(id="fast", kind="velocity", velocity_m_s=3, **COMMON)


def at(minute):
    return START + timedelta(minutes=minute)


class Bench:
    def __init__(self, rule, live=False, **changes):
        self.rule, self.live = rule.model_copy(update=changes), live
        self.state, self.history, self.events, self.again = AlarmState(), [], [], False

    def feed(self, *readings, now=None):
        """Returns the news that these readings caused."""
        news = []
        for one in readings:
            outcome = step(self.rule, self.state, one, self.history, now or one.time, self.live)
            self.history.append(one)
            news += self.take(outcome)
        return news

    def wait(self, minute):
        return self.take(tick(self.rule, self.state, "ford", at(minute)))

    def take(self, outcome):
        self.state = AlarmState.from_record(json.loads(json.dumps(outcome.state.record())))
        assert self.state == outcome.state
        self.events += outcome.events
        self.again = outcome.wants_burst
        return [word(event) for event in outcome.events]


def word(event):
    doubtful = event.state == "raised" and not event.confirmed
    return event.update or ("unconfirmed" if doubtful else event.state)
