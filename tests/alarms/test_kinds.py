"""Every kind of alarm, through each part that must know it. A new kind adds an example."""

import pytest

from floodeye.alarms import lifecycle
from floodeye.alarms.cap import Alert, to_xml
from floodeye.alarms.engine import history_s
from floodeye.alarms.events import AlarmState, Grounds
from floodeye.alarms.revision import define_rules, revise
from floodeye.alarms.wording import KIND_WORDS, label_rule
from floodeye.config.alarms import ALARM_MODELS, LEVEL_KINDS, Cap, WaveAlarm
from floodeye.formats.hydrograph_panel import alarm_thresholds
from floodeye.remote.overlay import ALLOWED
from floodeye.web.centre.context import ReportedRule
from tests.alarms.bench import COMMON, FALL, FAST, HIGH, LOW, MUCH, RISE, SOON
from tests.records import START, reading

WAVES = WaveAlarm(id="waves", kind="waves", height_m=1.5, **COMMON)
EXAMPLES = {rule.kind: rule for rule in (HIGH, LOW, RISE, FALL, SOON, WAVES, MUCH, FAST)}


@pytest.fixture(params=ALARM_MODELS)
def rule(request):
    assert request.param in EXAMPLES, "add an example of this kind"
    return EXAMPLES[request.param]


def threshold(rule):
    return getattr(rule, rule.threshold_key)


def announce(rule):
    state = AlarmState(grounds=Grounds(reading(1.0)))
    return lifecycle.announce(rule, state, "ford", START, confirmed=True)


def test_the_event_has_the_threshold_in_its_unit(rule):
    suffix = {"m": "_m", "m/h": "_m_per_h", "m3/s": "_m3_s", "m/s": "_m_s"}[rule.threshold_unit]
    assert rule.threshold_key.endswith(suffix)
    assert announce(rule).events[0].payload("one")[f"threshold{suffix}"] == threshold(rule)


def test_cap_names_a_hazard_and_not_a_station_fault(rule):
    xml = to_xml(Alert("one", START, announce(rule).events[0].payload("one")), Cap()).decode()
    assert f"<event>{KIND_WORDS[rule.kind].hazard}</event>" in xml
    assert "<status>Actual</status>" in xml


def test_an_edit_of_the_threshold_is_announced(rule):
    edited = rule.model_copy(update={rule.threshold_key: threshold(rule) + 0.1})
    before, states = define_rules({rule.id: rule}), {rule.id: announce(rule).state}
    revision = revise({rule.id: edited}, before, states, "ford", START, lambda *_: [])
    assert [event.update for event in revision.outcomes[rule.id].events] == ["changed"]


def test_the_history_covers_the_window(rule):
    assert history_s(rule) > rule.lookback_s >= (getattr(rule, "window_s", None) or 0)


def test_only_a_level_is_drawn_on_a_hydrograph(rule):
    has_level = hasattr(rule, "level_m")
    assert (rule.kind in LEVEL_KINDS) == has_level == bool(alarm_thresholds([rule], rule.gauge))


def test_the_pages_show_the_threshold(rule):
    assert f"{threshold(rule):g} {rule.threshold_unit}" in label_rule(rule, str)
    reported = ReportedRule.model_validate(rule.model_dump(exclude_none=True))
    assert (reported.threshold, reported.unit) == (threshold(rule), rule.threshold_unit)
    assert reported.condition == KIND_WORDS[rule.kind].condition


def test_every_key_can_be_set_remotely(rule):
    assert set(type(rule).model_fields) <= ALLOWED["alarms"]


def test_the_centre_shows_a_kind_that_it_does_not_know():
    reported = ReportedRule.model_validate(HIGH.model_dump() | {"kind": "ice"})
    assert (reported.condition, reported.threshold, reported.unit) == ("ice", 2.0, "m")
