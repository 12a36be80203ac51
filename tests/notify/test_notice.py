"""The wording of notices."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.config.alarms import SEVERITIES, StationKind
from floodeye.config.notices import Webhook
from floodeye.display import Site, make_site
from floodeye.notify.channels import WebhookChannel
from floodeye.notify.notice import SILENCE, AlarmEntry, IncidentNews, Situation, write_bulletin
from floodeye.payloads import AlarmPayload
from tests.receivers import webhook

NOW = datetime(2026, 1, 9, 13, 5, tzinfo=UTC)
BRIDGE = Situation(make_site("ford", "Old Bridge", "Aare", local_timezone="Europe/Zurich"))
RISING = replace(BRIDGE, rate_m_per_h=0.12)
PLACE, TIME = "Old Bridge (Aare)", "at 14:05 CET"
WATER = f"{PLACE} is at 2.14 m, rising 0.12 m/h, {TIME}"
EARLIER = f"{PLACE} was at 2.14 m, rising 0.12 m/h,"
SOON = dict.fromkeys(("expected", "earliest", "latest"), NOW + timedelta(minutes=45))
SHARED = {"id": "e", "station": "ford", "alarm": "high", "state": "raised", "update": None}
SHARED |= {"severity": "warning", "time": NOW, "message": "Hi"}


def entry(has_event=True, standing=None, by=None, superseded=False, received=NOW, **fields):
    """Return an entry. `standing` is its incident's severity afterwards."""
    reading = {"kind": "above", "gauge": "wall", "level_m": 2.14, "reading_time": NOW}
    fields = SHARED | reading | {"confirmed": True, "episode": None} | fields
    flags = dict.fromkeys(("is_news", "is_confirmed_news"), True) | {"is_acknowledged": False}
    news = IncidentNews(id="i", severity=standing, reach="emergency", escalated_s=0, **flags)
    own = {"by": by, "superseded": superseded, "received": received, "incident": news}
    event = AlarmPayload(**fields) if has_event else None
    return AlarmEntry(**{name: fields[name] for name in SHARED}, **own, event=event)


def fault(alarm, **fields):
    return entry(alarm=alarm, kind="fault", level_m=None, **fields)


def ago(minutes):
    return NOW - timedelta(minutes=minutes)


SENTENCES = {
    f"WARNING: {WATER}.": entry(),
    f"WARNING (unconfirmed): {WATER}.": entry(confirmed=False),
    f"WARNING (confirmed): {WATER}.": entry(update="confirmed"),
    f"WARNING (reminder): {WATER}.": entry(update="repeat"),
    f"WARNING (nobody has acknowledged): {WATER}.": entry(update="escalated"),
    f"WARNING (acknowledged by duty): {WATER}.": entry(update="acknowledged", by="duty"),
    f"WARNING (acknowledged by key): {WATER}.": entry(update="repeat", acknowledged_by="key"),
    f"WARNING (EMERGENCY still stands): {WATER}.": entry(standing="emergency"),
    f"WARNING (high flow): {PLACE} has a discharge of 54.2 m3/s (rated) and is at 2.14 m, "
    f"rising 0.12 m/h, {TIME}.": entry(
        kind="discharge", discharge_m3_s=54.21, discharge_source="rated"
    ),
    f"WARNING (fast current): {PLACE} has a surface velocity of 3.20 m/s, {TIME} "
    "(doubtful reading).": entry(kind="velocity", velocity_m_s=3.2, level_m=None, quality="blind"),
    f"WARNING (alarm high): {WATER}.": entry(kind="ice_jam"),
    f"WARNING: {WATER} (doubtful reading).": entry(quality="suspect"),
    f"SIMULATED WARNING: {WATER}.": entry(simulated=True),
    f"WARNING: {PLACE} is over the top of its gauge (2.14 m), {TIME}.": entry(range="above"),
    f"WARNING (low water): {PLACE} is under the foot of its gauge (2.14 m), {TIME}.": entry(
        kind="below", range="below"
    ),
    f"WARNING (fast rise): {PLACE} is over the top of its gauge (2.14 m), rising at least "
    f"0.90 m/h, {TIME}.": entry(kind="rise", range="above", rate_m_per_h=0.9),
    f"WARNING (fast fall): {PLACE} is at 2.14 m, falling 0.90 m/h, {TIME}.": entry(
        kind="fall", rate_m_per_h=-0.9
    ),
    f"WARNING: {WATER}; 2.50 m expected at about 14:50 CET.": entry(
        kind="forecast", forecast=SOON, threshold_m=2.5
    ),
    f"WARNING (high waves): {PLACE} has waves of 1.80 m, {TIME}.": entry(
        kind="waves", significant_height_m=1.8
    ),
    f"WARNING: {PLACE} has raised its alarm high, {TIME}.": entry(kind="new", level_m=None),
    f"Eased to WATCH: {WATER}.": entry(state="cleared", standing="watch"),
    f"Still WARNING: {WATER}.": entry(state="cleared", standing="warning"),
    f"Flood warning over: {WATER}.": entry(state="cleared"),
    f"Low water warning over: {WATER}.": entry(state="cleared", kind="below"),
    f"Warning over: {PLACE} has cleared its alarm high, {TIME}.": entry(False, state="cleared"),
    f"Withdrawn: {PLACE} no longer has the alarm high, as of 14:05 CET; the danger may not have "
    "passed.": entry(False, state="cleared", update="withdrawn"),
    f"PAST warning (not the present state): {EARLIER} at 8 Jan 14:05 CET (24 h ago).": entry(
        past=True, reading_time=ago(1440)
    ),
    f"PAST end of warning (not the present state): {EARLIER} {TIME}.": entry(
        state="cleared", superseded=True
    ),
    f"DELAYED WARNING: {EARLIER} at 13:55 CET.": entry(received=ago(10), reading_time=ago(10)),
    f"WARNING (reminder): {EARLIER} at 13:20 CET (45 min ago).": entry(
        update="repeat", reading_time=ago(45)
    ),
    f"WARNING: {WATER} (clock in doubt).": entry(
        time_suspect=True, reading_time=ago(9000), arrived=NOW
    ),
    f"WARNING: {PLACE} is at 2.14 m, rising 0.12 m/h, at 08:05 CET (clock in doubt).": entry(
        time_suspect=True, reading_time=ago(360), time=ago(360)
    ),
    f"WARNING: {PLACE} cannot read the water at gauge wall, {TIME}.": fault("_blind.wall"),
    f"Fault over: {PLACE} has camera up back, {TIME}.": fault("_camera_lost.up", state="cleared"),
    f"WARNING: {PLACE} has raised its alarm _power, {TIME}.": fault("_power"),
    f"WARNING: {PLACE} is silent and its level is unknown, {TIME}.": entry(False, alarm=SILENCE),
    f"Fault over: {PLACE} is in contact again, {TIME}.": entry(
        False, alarm=SILENCE, state="cleared"
    ),
    f"Retired: {PLACE} is no longer watched, as of 14:05 CET.": entry(
        False, alarm=SILENCE, state="cleared", update="retired"
    ),
    f"WARNING: the control centre is not collecting and may miss a flood, {TIME}.": entry(
        False, station="_centre", alarm="_not_collecting"
    ),
    f"TEST from {PLACE}, {TIME}: this says nothing about the water.": entry(exercise=True),
}


@pytest.mark.parametrize("sentence", SENTENCES)
def test_each_case_has_its_sentence_in_the_basic_alphabet_of_sms(sentence):
    assert write_bulletin(SENTENCES[sentence], RISING, None, NOW).sentence == sentence
    assert re.fullmatch(r"[A-Za-z0-9 .,:;()/_]{1,130}", sentence)


def test_the_unit_zone_and_gauge_are_the_sites():
    site = make_site("ford", "Mill Creek", "Mill creek", None, None, "America/Denver", "ft")
    situation = Situation(site, rate_m_per_h=0.0, has_several_gauges=True)
    assert write_bulletin(entry(), situation, None, NOW).sentence == (
        "WARNING: Mill Creek, gauge wall, is at 7.02 ft, steady, at 06:05 MST."
    )


@pytest.mark.parametrize("kind", StationKind.__args__)
def test_every_fault_of_a_station_has_words(kind):
    assert "its alarm" not in write_bulletin(fault(f"_{kind}.x"), BRIDGE, None, NOW).sentence


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.builds(
        entry,
        has_event=st.booleans(),
        standing=st.sampled_from([None, *SEVERITIES]),
        superseded=st.booleans(),
        state=st.sampled_from(["raised", "cleared"]),
        severity=st.sampled_from(SEVERITIES),
        update=st.sampled_from([None, "repeat", "acknowledged", "escalated", "withdrawn", "new"]),
        kind=st.sampled_from(["above", "below", "rise", "waves", "new"]),
        level_m=st.sampled_from([None, 0.0, 2.14]),
        by=st.text(max_size=5).filter(lambda text: ":" not in text),
    )
)
def test_only_an_end_reads_as_one_and_only_a_present_danger_rings(one):
    bulletin = write_bulletin(one, RISING, None, NOW)
    lead, is_present = bulletin.sentence.partition(":")[0], not one.superseded
    is_end = one.state == "cleared" and not one.incident.severity and one.update != "withdrawn"
    assert lead.endswith(" over") == bulletin.is_over == (is_end and is_present)
    assert lead.startswith("PAST") == one.superseded
    assert is_present or " is at " not in bulletin.sentence
    rings = is_present and one.state == "raised" and one.update != "acknowledged"
    assert bulletin.urgency == (one.severity if rings else None)
    assert bulletin.sentence.isprintable()


def post(one, now=NOW):
    """Return the webhook that was sent an entry, with all that its body must leave out."""
    bulletin = write_bulletin(one, replace(RISING, picture=b"jpeg"), "https://x.invalid/a/t", now)
    with webhook() as hook:
        WebhookChannel(Webhook(id="w", url=hook.url)).deliver(bulletin)
    return hook


def test_a_webhooks_body_has_the_bytes_of_the_first_release():
    assert post(entry(False, alarm=SILENCE, by="duty")).last_bytes == (
        b'{"version": 1, "id": "6850ce070d58c0f817977cdb116b0e3d", '
        rb'"text": "WARNING: ford is silent\nHi\nTime: 2026-01-09T13:05:00Z", '
        b'"station": "ford", "alarm": "_no_contact", "state": "raised", "update": null, '
        b'"severity": "warning", "time": "2026-01-09T13:05:00Z", '
        b'"received": "2026-01-09T13:05:00Z", "message": "Hi", "superseded": false, '
        b'"exercise": false, "simulated": false, "delayed": false, "event_id": "e", '
        b'"type": "silence"}'
    )


@pytest.mark.parametrize(
    ("one", "text"),
    [
        (entry(update="repeat"), "WARNING: high at ford (repeat)\nHi\nTime: {}"),
        (entry(state="cleared", standing="watch"), "Cleared: high at ford\nHi\nTime: {}"),
        (
            entry(confirmed=False, time_suspect=True),
            "[UNCONFIRMED] WARNING: high at ford\nHi\nTime: {} (a clock is in doubt)",
        ),
        (
            entry(past=True, superseded=True),
            "[PAST] WARNING: high at ford\n"
            "This is not the present state: newer news has arrived already.\nHi\nTime: {}",
        ),
    ],
)
def test_a_webhooks_text_and_fields_stay_as_released(one, text):
    (body,) = post(one).taken
    assert body["text"] == text.format("2026-01-09T13:05:00Z")
    added = "version text received superseded delayed event_id type"
    assert body.keys() - AlarmPayload.model_fields.keys() == set(added.split())


def test_exercises_simulations_and_delays_are_marked():
    now = datetime.now(UTC)
    about = {"id": "e", "station": "ford", "state": "raised", "severity": "watch", "message": "Hi"}
    rest = {"gauge": None, "level_m": None, "confirmed": True, "episode": None, "exercise": True}
    event = AlarmPayload(**about, **rest, alarm="_test", kind="test", time=now)
    about |= {"update": None, "time": now, "received": now}
    test = write_bulletin(
        AlarmEntry(**about, alarm="_test", event=event), Situation(Site("ford")), None, now
    )
    silence = write_bulletin(
        AlarmEntry(**about, alarm=SILENCE),
        Situation(Site("ford"), True),
        None,
        now + timedelta(hours=1),
    )
    assert (test.subject, test.fields["exercise"]) == ("[EXERCISE] WATCH: _test at ford", True)
    assert silence.subject == "[SIMULATED] [DELAYED] WATCH: ford is silent"
    assert (silence.fields["type"], silence.fields["simulated"]) == ("silence", True)


def test_a_flow_is_in_the_sites_unit_and_only_in_its_own_webhook():
    feet = Situation(make_site("ford", units="ft"))
    flow = entry(kind="discharge", discharge_m3_s=34.0, threshold_m3_s=30.0)
    bulletin = write_bulletin(flow, feet, None, NOW)
    assert "has a discharge of 1,200 ft3/s and is at 7.02 ft" in bulletin.sentence
    added = bulletin.fields.keys() - write_bulletin(entry(), feet, None, NOW).fields.keys()
    assert added == {"discharge_m3_s", "threshold_m3_s"}
