"""Report a station's status: to the broker, and to `floodeye status` on the same machine."""

import json
import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from floodeye import __version__
from floodeye.alarms.events import AlarmState
from floodeye.config.model import Config
from floodeye.mqtt.topics import Topics
from floodeye.payloads import StatusPayload, encode_reading, encode_short_reading
from floodeye.rates import TokenBucket
from floodeye.readings import FLOW_FIELDS
from floodeye.station.schedule import next_slot
from floodeye.store.file import ReadOnlyDatabase, StoreError
from floodeye.store.notices import NoticeLog
from floodeye.store.outbox import Message
from floodeye.store.readings import LatestReadings, ReadingLog

log = logging.getLogger(__name__)

RUN_ID = secrets.token_hex(4)  # tells two boards apart, even if one's card is a copy of the other's
# A camera that comes and goes must not use up the SIM's data.
CHANGES_AT_ONCE, ONE_MORE_CHANGE_S = 5, 300.0
SOCKET_TIMEOUT_S = 5.0
ACCEPT_RETRY_S = 0.5
_MAX_REPORT_BYTES = 4_000_000


class StatusMessages:
    """Builds the `status` messages that the publisher sends.

    `live_fields` gives the fields that change. With `sleeps`, a stop is reported as a sleep.
    """

    def __init__(
        self, config: Config, live_fields: Callable[[], dict[str, Any]], sleeps: bool = False
    ) -> None:
        assert config.schedule is not None
        self._topics = Topics(config.station.id)
        self._simulated = any(camera.simulation for camera in config.cameras)
        self._schedule = config.schedule
        self._live_fields = live_fields
        self._sleeps = sleeps

    @property
    def heartbeat_s(self) -> float:
        """The longest that a healthy station goes without sending its status."""
        return self._schedule.every_s if self._sleeps else self._schedule.status_every_s

    def present(self) -> dict[str, Any]:
        """Return the payload of the running station."""
        return self._full_payload(state="online")

    def online(self) -> Message:
        """Return the message of the running station."""
        return self._topics.status(self.present())

    def stopped(self) -> Message:
        """Return the message of an orderly stop."""
        if self._sleeps:
            wakes = next_slot(datetime.now(UTC), self._schedule.every_s)
            payload = self._full_payload(state="offline", reason="sleeping", next_time=wakes)
        else:
            payload = self._full_payload(state="offline", reason="stopped")
        return self._topics.status(payload)

    def lost(self) -> Message:
        """Return the last will. It is set on connecting, so it holds nothing that changes."""
        return self._topics.status(self._payload(state="offline", reason="lost"))

    def _full_payload(self, **fields: Any) -> dict[str, Any]:
        return self._payload(**fields, time=datetime.now(UTC), run=RUN_ID, **self._live_fields())

    def _payload(self, **fields: Any) -> dict[str, Any]:
        fixed = {
            "station": self._topics.station,
            "version": __version__,
            "heartbeat_s": self.heartbeat_s,
            "simulated": self._simulated,
        }
        return StatusPayload.encode(fixed | fields)


class StatusTimer:
    """Decides when the status is due: at each heartbeat, and at a limited rate after changes."""

    def __init__(
        self, every_s: float, fingerprint: object, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._every_s = every_s
        self._fingerprint = fingerprint
        self._monotonic = monotonic
        self._sent_at = monotonic()
        self._changes = TokenBucket(CHANGES_AT_ONCE, 1 / ONE_MORE_CHANGE_S)

    def is_due(self, fingerprint: object) -> bool:
        """Tell whether to send the status now, and if so count it as sent."""
        now = self._monotonic()
        has_changed = fingerprint != self._fingerprint and self._changes.take(now)
        if not has_changed and now - self._sent_at < self._every_s:
            return False
        self._fingerprint, self._sent_at = fingerprint, now
        return True


def summarise_gauges(latest: Mapping[str, LatestReadings]) -> dict[str, Any]:
    """Return the `gauges` part of the status."""
    return {
        gauge: {
            which: reading and encode_short_reading(reading)
            for which, reading in readings._asdict().items()
        }
        for gauge, readings in latest.items()
    }


def summarise_flow(latest: Mapping[str, LatestReadings]) -> dict[str, Any]:
    """Return `flow` for `floodeye status`: that of each gauge's last reading, if any has one."""
    payloads = {gauge: encode_reading(one.last) for gauge, one in latest.items() if one.last}
    flow = {
        gauge: fields
        for gauge, payload in payloads.items()
        if (fields := {name: payload[name] for name in FLOW_FIELDS if name in payload})
    }
    return {"flow": flow} if flow else {}


def read_stored_status(config: Config) -> dict[str, Any]:
    """Read `gauges`, `raised`, `queue_depth` and `waiting_notices`, or else give a `fault`.

    It only reads, so it is safe beside a daemon.
    """
    database = ReadOnlyDatabase(config.station.data_dir)
    try:
        if not database.path.exists():
            return {"fault": f"nothing is stored yet in {database.path.parent}"}
        latest = ReadingLog(database).latest()
        rows = database.execute("SELECT id, state FROM alarms")
        states = {alarm: AlarmState.from_record(json.loads(state)) for alarm, state in rows}
        ((depth,),) = database.execute("SELECT count(*) FROM outbox")
    except (StoreError, OSError, ValueError, KeyError) as error:
        return {"fault": str(error)}
    waiting = {}
    with suppress(StoreError):  # release 0.1 has no such table
        waiting = NoticeLog(database).counts()
    gauges = {gauge: latest.get(gauge, LatestReadings()) for gauge in config.level_ids}
    return {
        "gauges": summarise_gauges(gauges),
        **summarise_flow(gauges),
        "raised": sorted(alarm for alarm, state in states.items() if state.raised),
        "queue_depth": depth,
        "waiting_notices": waiting,
    }


class StatusSocket:
    """Sends a JSON report to each local client that connects. It reads nothing from them.

    The socket is in Linux's abstract namespace, named after the data folder's inode. So it needs no
    writable disk, fits whatever the folder's path, and cannot outlive the daemon.
    """

    def __init__(self, data_dir: Path, report: Callable[[], dict[str, Any]]) -> None:
        self._report = report
        self._closed = threading.Event()
        self._server = socket.socket(socket.AF_UNIX)
        try:
            self._server.bind(socket_address(data_dir))
            self._server.listen()
        except OSError as error:
            log.warning("`floodeye status` will not reach this station: %s", error)
            self._closed.set()

    def run(self) -> None:
        """Answer clients until `close`."""
        while not self._closed.is_set():
            try:
                client, _ = self._server.accept()
            except OSError:  # closed, or out of file descriptors for a moment
                self._closed.wait(ACCEPT_RETRY_S)
                continue
            with client, suppress(OSError):  # the client left, or does not read
                client.settimeout(1)
                client.sendall(json.dumps(self._report()).encode())

    def close(self) -> None:
        self._closed.set()
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)  # closing alone would not end `accept`
        self._server.close()


def query_status(data_dir: Path) -> dict[str, Any] | None:
    """Return the running station's report, or None if nothing answers."""
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(SOCKET_TIMEOUT_S)
            sock.connect(socket_address(data_dir))
            with sock.makefile("rb") as answer:
                return dict(json.loads(answer.read(_MAX_REPORT_BYTES)))
    except (OSError, ValueError):
        return None


def socket_address(data_dir: Path) -> str:
    """Return the address of the status socket of the station that uses a data folder."""
    folder = data_dir.stat()
    return f"\0floodeye/{folder.st_dev}/{folder.st_ino}"
