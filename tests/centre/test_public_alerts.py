from datetime import timedelta
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.centre.public_alerts import AlertChain
from floodeye.centre.public_config import PublicCap
from floodeye.config.alarms import SEVERITIES
from floodeye.notify.notice import AlarmEntry
from floodeye.payloads import AlarmPayload
from tests.centre import made_up

CAP, LIFE = PublicCap(expires_s=600), timedelta(seconds=600)
STEPS = st.tuples(
    st.sampled_from([*SEVERITIES, "_disk"]),
    st.sampled_from(["raised", "cleared", "withdrawn"]),
    st.sampled_from([0, 0.4, 299, 300, 1000]),
)


def make_entry(alarm, what, time):
    state, severity = "raised" if what == "raised" else "cleared", alarm.replace("_disk", "watch")
    payload = made_up.event(state, 1, alarm=alarm, severity=severity).payload
    event = AlarmPayload.model_validate_json(payload)
    fields = {name: getattr(event, name) for name in ("id", "station", "severity", "message")}
    update = what if what == "withdrawn" else None
    times = {"time": time, "received": time}
    return AlarmEntry(**fields, **times, alarm=alarm, state=state, update=update, event=event)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(STEPS, max_size=12))
def test_the_chain_tells_of_the_worst_alarm_however_often_it_is_read(steps):
    polled, replayed = AlertChain("marsh", CAP), AlertChain("marsh", CAP)
    now, raised = made_up.START, set()
    for alarm, what, wait_s in steps:
        before = bool(raised)
        for chain in (polled, replayed):
            chain.apply(make_entry(alarm, what, now))
        raised = (raised | {alarm} if what == "raised" else raised - {alarm}) - {"_disk"}
        polled.renew(now := now + timedelta(seconds=wait_s))
        if raised:
            last = polled.messages[-1]
            assert (last.is_open, last.sent + LIFE > now) == (True, True)
            assert last.event["severity"] == max(raised, key=SEVERITIES.index)
        elif before:
            last = polled.messages[-1]
            assert (last.is_open, last.withdrawn) == (False, what == "withdrawn")
    replayed.renew(now)
    messages = list(polled.messages)
    assert [(one.identifier, one.references) for one in messages] == [
        (one.identifier, one.references) for one in replayed.messages
    ]
    assert len({one.identifier for one in messages}) == len(messages)
    for earlier, later in pairwise(messages):
        assert later.references[-1:] == ((earlier.reference(CAP),) if earlier.is_open else ())
