"""The wording of notices."""

from datetime import UTC, datetime, timedelta

from floodeye.display import Site
from floodeye.notify.notice import SILENCE, AlarmEntry, Situation, write_bulletin
from floodeye.payloads import AlarmPayload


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
