"""Incidents, and whom they reach, from made-up alarm entries."""

import itertools
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.config.alarms import SEVERITIES
from floodeye.errors import UsageError
from floodeye.notify import incidents
from floodeye.notify.incidents import HIGH_WATER, LOW_WATER, OpenAlarm
from floodeye.notify.links import LinkMaker, find_recipient, read_incident_id
from floodeye.notify.notice import AlarmEntry
from floodeye.notify.routes import Route, list_delays_s
from floodeye.payloads import AlarmPayload

START = datetime(2025, 7, 4, 2, tzinfo=UTC)


def phone(name="phone", min_severity="watch", **keys):
    return Route(name, None, min_severity, every_event=False, **keys)


class Ford:
    """A station's incidents, and what each route has been sent."""

    def __init__(self, *routes):
        self.routes, self.incidents, self.now, self.events = routes, {}, START, {}
        self.heard = {route.name: [] for route in routes}
        self._waiting, self._ids = [], itertools.count()

    @property
    def flood(self):
        return self.incidents[HIGH_WATER]

    def event(self, alarm, state="raised", superseded=False, send=True, **fields):
        fields = {"id": f"e{next(self._ids)}", "station": "ford", "alarm": alarm} | fields
        fields = {"severity": alarm, "update": None, "state": state, "time": self.now} | fields
        shared = {"message": "It is high."} | fields
        rest = {"kind": "above", "gauge": "quay", "level_m": 2.0, "confirmed": True, "episode": "1"}
        event = AlarmPayload(**rest | shared)
        own = {name: shared[name] for name in shared.keys() & AlarmEntry.__annotations__.keys()}
        entry = AlarmEntry(**own, received=self.now, event=event, superseded=superseded)
        self.events[alarm] = event
        self.incidents, entry = incidents.apply_entry(self.incidents, entry)
        self._queue(entry, send)

    def acknowledge(self, by="ana"):
        self.incidents, news = incidents.acknowledge(
            self.incidents, self.flood.id, self.flood.round, by
        )
        if news:
            self._queue(incidents.make_entry("ford", self.flood, news, None, self.now))

    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)
        for old in list(self.incidents.values()):
            delays_s = list_delays_s(self.routes, "ford", old.severity)
            new, news = incidents.escalate(old, delays_s, self.now)
            self.incidents = self.incidents | {new.topic: new}
            if news:
                event = self.events[new.lead]
                self._queue(incidents.make_entry("ford", new, news, event, self.now))

    def _queue(self, entry, send=True):
        self._waiting.append(entry)
        if send:
            for route in self.routes:
                sent = route.select(self._waiting)
                self.heard[route.name] += [f"{e.alarm} {e.update or e.state}" for e in sent]
            self._waiting = []


def test_four_alarms_at_once_are_one_notice_and_one_acknowledgement():
    ford = Ford(phone(), Route("hook", None, "watch"))
    ford.event("watch", send=False)
    ford.event("emergency", send=False)
    ford.event("warning", send=False)
    ford.event("soon", severity="warning", kind="forecast")
    for alarm in ("watch", "warning", "emergency"):
        ford.event(alarm, update="repeat")
    ford.acknowledge()
    for alarm in ("watch", "emergency"):
        ford.event(alarm, update="repeat")
        ford.event(alarm, update="acknowledged", acknowledged_by="ana")

    assert list(ford.incidents) == [HIGH_WATER]
    assert ford.heard["phone"] == ["emergency raised", "emergency repeat", "emergency acknowledged"]
    assert [one.split()[1] for one in ford.heard["hook"]] == (
        ["raised"] * 4 + ["repeat"] * 3 + ["acknowledged"] * 3
    )


def test_a_worse_flood_needs_a_new_acknowledgement_and_an_old_page_cannot_give_it():
    ford = Ford(phone())
    ford.event("watch")
    ford.acknowledge()
    seen = ford.flood
    ford.event("emergency")
    assert (ford.flood.id, ford.flood.acknowledged_by) == (seen.id, None)
    with pytest.raises(UsageError, match="has become worse"):
        incidents.acknowledge(ford.incidents, seen.id, seen.round, "ana")
    ford.event("watch", update="acknowledged", acknowledged_by="ana")  # the station's late answer
    assert ford.flood.acknowledged_by is None


@pytest.mark.parametrize(
    "news",
    [
        {"update": "renewed"},
        {"update": "repeat", "episode": "2"},
        {"update": "renewed", "superseded": True},
    ],
)
def test_water_that_comes_back_needs_a_new_acknowledgement(news):
    ford = Ford(phone())
    ford.event("warning")
    ford.acknowledge()
    ford.event("warning", **news)
    assert ford.flood.acknowledged_by is None


def test_an_acknowledged_drought_or_fault_hides_no_flood():
    ford = Ford(phone())
    for alarm, kind in (("low", "below"), ("_disk", "disk")):
        ford.event(alarm, severity="emergency", kind=kind, acknowledged_by="ana")
    ford.event("watch")
    answers = {topic: one.acknowledged_by for topic, one in ford.incidents.items()}
    assert answers == {LOW_WATER: "ana", "_disk": "ana", HIGH_WATER: None}
    assert ford.heard["phone"][-1] == "watch raised"


def test_people_hear_of_easing_and_of_the_end_but_not_of_a_lesser_alarm_clearing():
    ford = Ford(phone(), phone("mayor", "emergency"))
    for alarm in SEVERITIES:
        ford.event(alarm)
    for alarm in ("warning", "emergency", "watch"):
        ford.event(alarm, "cleared")
    ends = ["emergency raised", "emergency cleared", "watch cleared"]
    assert ford.heard == {"phone": ["watch raised", "warning raised", *ends], "mayor": ends}
    assert not ford.incidents


def test_escalation_goes_down_the_list_until_someone_acknowledges():
    elsewhere = phone("elsewhere", after_s=60, stations=("weir",))
    ford = Ford(phone(), phone("ben", after_s=600), phone("cem", after_s=1200), elsewhere)
    ford.event("watch")
    ford.wait(599)
    assert (ford.heard["ben"], ford.flood.escalated_s) == ([], 0)
    ford.event("warning")  # which does not start the wait again
    ford.wait(1)
    ford.wait(300)
    ford.acknowledge("ben")
    ford.wait(86_400)
    assert ford.heard == {
        "phone": ["watch raised", "warning raised", "warning acknowledged"],
        "ben": ["warning escalated", "warning acknowledged"],
        "cem": [],
        "elsewhere": [],
    }
    ford.event("emergency")
    ford.wait(1199)
    assert (ford.heard["ben"][-1], ford.heard["cem"]) == ("emergency raised", [])
    ford.wait(1)
    assert ford.heard["cem"] == ["emergency escalated"]


def test_a_clock_that_is_set_back_does_not_put_escalation_off():
    ford = Ford(phone("ben", after_s=600))
    ford.event("warning")
    ford.wait(-86_400)
    ford.wait(600)
    assert ford.heard["ben"] == ["warning escalated"]


def test_a_doubtful_emergency_hides_no_certain_watch_from_a_target_that_declines_doubts():
    ford = Ford(phone(), phone("siren", unconfirmed=False))
    ford.event("emergency", confirmed=False)
    ford.event("watch")
    ford.event("watch", "cleared")
    assert ford.heard == {"phone": ["emergency raised"], "siren": ["watch raised", "watch cleared"]}


def test_a_flood_that_came_and_went_in_an_outage_is_told_once():
    ford = Ford(phone())
    for alarm in SEVERITIES:
        ford.event(alarm, superseded=True, send=False)
    ford.event("watch", update="repeat", superseded=True)
    assert (ford.heard["phone"], ford.incidents) == (["emergency raised"], {})


STEPS = st.lists(
    st.tuples(st.sampled_from(["raise", "clear", "repeat", "answer", "wait"]), st.integers(0, 2)),
    max_size=25,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(STEPS)
def test_the_last_notice_always_gives_the_present_severity(steps):
    ford, raised, answered = Ford(phone(), phone("ben", after_s=600)), set(), None
    for action, index in steps:
        alarm, count = SEVERITIES[index], len(ford.heard["phone"])
        worst = max(raised, default=-1)
        if action == "raise" and index not in raised:
            raised.add(index)
            ford.event(alarm)
            answered = None if index > worst else answered
        elif action == "clear" and index in raised:
            raised.remove(index)
            ford.event(alarm, "cleared")
        elif action == "repeat" and index in raised:
            ford.event(alarm, update="repeat")
        elif action == "answer" and raised:
            ford.acknowledge()
            answered = "ana"
        elif action == "wait":
            ford.wait(600)
            assert answered or not raised or ford.heard["ben"]
        if max(raised, default=-1) != worst:
            assert len(ford.heard["phone"]) == count + 1
        if raised:
            assert ford.flood.severity == SEVERITIES[max(raised)]
            assert ford.flood.acknowledged_by == answered
        present = [OpenAlarm.from_event(ford.events[SEVERITIES[one]]) for one in raised]
        assert incidents.reconcile(ford.incidents, present, ford.now) is ford.incidents


def test_a_link_serves_one_incident_for_a_time_and_names_its_recipient():
    ford = Ford()
    ford.event("warning")
    link = LinkMaker(lambda: "https://floods.example", 3600).make_link(ford.flood, "ben", START)
    token = link.removeprefix("https://floods.example/a/")

    def follow(token=token, incident=ford.flood, after_s=3600):
        return find_recipient(token, incident, ["ana", "ben"], START + timedelta(seconds=after_s))

    assert (read_incident_id(token), len(token), follow()) == (ford.flood.id, 32, "ben")
    assert follow(after_s=3601) is None
    assert follow(incident=replace(ford.flood, key="another")) is None
    changed = [token[:i] + ("a" if c != "a" else "b") + token[i + 1 :] for i, c in enumerate(token)]
    assert not any(map(follow, [*changed, "", token[:-1], token[:-1] + "é"]))
    assert ford.flood.key not in repr(ford.flood)
