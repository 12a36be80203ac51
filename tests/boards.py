"""The centre's pages on a real store, fed through the collector's intake with no broker."""

import base64
import json
import ssl
import uuid
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import httpx

from floodeye.centre import alarms as silence
from floodeye.centre.config import CentreConfig
from floodeye.centre.intake import CentreIntake, StationMessage
from floodeye.centre.store import open_store
from floodeye.readings import utc_text
from floodeye.web.access import Access
from floodeye.web.app import serve_app
from floodeye.web.centre.app import make_centre_app

JPEG = b"\xff\xd8\xff\xe0 not much of a picture"
HIGH = {"id": "high", "gauge": "staff", "kind": "above", "severity": "warning", "level_m": 2.0}


def in_minutes(minutes):
    return utc_text(datetime.now(UTC) + timedelta(minutes=minutes))


def centre_config(**sections):
    return CentreConfig.model_validate({"mqtt": {"url": "mqtt://127.0.0.1"}} | sections)


class FakeActions:
    """Notes what it is asked, and gives `answer`, or raises it."""

    def __init__(self, can_sign=True):
        self.can_sign, self.asked, self.answer = can_sign, [], "Done."

    def _ask(self, *arguments):
        self.asked.append(arguments)
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer

    acknowledge = request_snapshot = change_threshold = _ask


class Board:
    def __init__(self, store, can_sign=True, config=None):
        self.store, self.actions, self.faults = store, FakeActions(can_sign), []
        self.access = Access(on_next_link=lambda _: None)
        self.config_file = config or centre_config()
        self.app = make_centre_app(
            store, self.actions, self.access, lambda: self.faults, self.config_file
        )
        self._seqs = {}
        store.review(datetime.now(UTC), listening=True)

    def say(self, station, topic, **fields):
        intake, payload = (
            CentreIntake(self.store),
            json.dumps({"station": station} | fields).encode(),
        )
        intake.take([StationMessage(f"floodeye/{station}/{topic}", payload)], datetime.now(UTC))
        assert not intake.refused

    def level(self, station, level_m, minute=0, gauge="staff", **changes):
        self._seqs[station] = seq = self._seqs.get(station, 0) + 1
        fields = {"gauge": gauge, "seq": seq, "series": "s", "time": in_minutes(minute)}
        fields |= {"source": "a.jpg", "frames": 1, "range": "within", "reasons": []}
        fields |= {"level_m": level_m, "sigma_m": None if level_m is None else 0.01}
        fields["quality"] = "blind" if level_m is None else "good"
        self.say(station, f"level/{gauge}", **fields | changes)

    def alarm(self, station, alarm="high", **changes):
        fields = {"id": str(uuid.uuid4()), "alarm": alarm, "gauge": "staff", "kind": "above"}
        fields |= {"state": "raised", "severity": "warning", "time": in_minutes(0)}
        fields |= {"level_m": 2.1, "confirmed": True, "episode": "e", "message": "It is high."}
        self.say(station, f"alarm/{alarm}", **fields | changes)
        return fields["id"]

    def status(self, station, **changes):
        fields = {"state": "online", "version": "1.0", "heartbeat_s": 60, "time": in_minutes(0)}
        fields["cameras"] = {"mast": {"state": "ok", "last_picture": None}}
        self.say(station, "status", **fields | changes)

    def config(self, station, alarms=(HIGH,), **changes):
        fields = {"time": in_minutes(0), "revision": 3, "running_revision": 3, "outcome": "applied"}
        self.say(station, "config/state", **fields | {"config": {"alarms": alarms}} | changes)

    def snapshot(self, station, jpeg=JPEG):
        fields = {"camera": "mast", "time": in_minutes(0), "event_id": None}
        self.say(station, "snapshot/mast", **fields, jpeg_base64=base64.b64encode(jpeg).decode())

    def silence(self, station):
        self.status(station, state="offline", reason="lost", time=None)
        now = datetime.now(UTC)
        with self.store.changing(now) as change:
            silence.raise_silences(
                change, silence.CentreTimeouts(lost_s=0), now - timedelta(hours=1)
            )
        assert self.store.station(station).silence


def client_of(url):
    """A bare context saves loading certificates that plain HTTP never uses."""
    no_roots = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    return httpx.Client(base_url=url, trust_env=False, timeout=60, verify=no_roots)


@contextmanager
def served_board(folder, can_sign=True, **sections):
    config = centre_config(**sections)
    with open_store(folder / "centre.sqlite", config=config) as store:
        board = Board(store, can_sign, config)
        with serve_app(board.app, board.access) as board.url, client_of(board.url) as board.client:
            yield board
