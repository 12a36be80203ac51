"""Run the demo: start the broker, the centre and the stations, print what arrives, and stop."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rich.console import Console
from rich.text import Text

from floodeye.config.services import Mqtt
from floodeye.demo.broker import embedded_broker, free_port
from floodeye.demo.sites import (
    ESCALATE_S,
    EXPECTED_ALARMS,
    HORIZON_S,
    LAKE,
    PHONES,
    RIVER,
    SILENT,
    THRESHOLDS_M,
    write_valley,
)
from floodeye.errors import FloodeyeError
from floodeye.mqtt.connection import Connection, ReceivedMessage

_TOPICS = "floodeye/#"
_TIMEOUT_S = 120  # several times what the flood takes, for a small or busy board
# Four processes share the cores already.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")
_COLOURS = {"watch": "yellow", "warning": "dark_orange", "emergency": "red"}
_BAR_STEP_M = 0.15

_Arrivals = deque[ReceivedMessage | dict[str, Any]]  # from the broker, and from the webhook


def show_flood(scenario: str, stay: bool) -> None:
    """Run the demo; with `stay`, until Ctrl-C.

    Raises FloodeyeError unless every expected alarm gets through the centre to its webhook.
    """
    for signum in (signal.SIGTERM, signal.SIGHUP):  # unwind, or the daemons would outlive us
        signal.signal(signum, lambda number, _: sys.exit(128 + number))
    console = Console(highlight=False, soft_wrap=True)
    arrivals: _Arrivals = deque()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="floodeye-demo-")))
        port = stack.enter_context(embedded_broker())
        subscriber = stack.enter_context(_subscribe(port, arrivals))
        webhook_port = stack.enter_context(_receive_webhook(arrivals))
        console.print(_format_introduction(port))
        centre, stations = write_valley(folder, scenario, port, free_port(), webhook_port)
        daemons = stack.enter_context(closing(_Daemons()))
        daemons.start("the centre", "centre", centre)
        address = _await_output(daemons, centre)
        console.print(address, markup=False)
        for station, config in stations.items():
            daemons.start(station, "run", config)
        _AlarmWatcher(daemons, console).wait(subscriber, arrivals)
        address += _list_pages(address, _await_output(daemons, stations[RIVER]))
        console.print(f"\n{address}", end="", markup=False)
        console.print("\nThe alarms arrived. Try your own video: floodeye waterline --help")
        if stay:
            console.print("Open a notice's link to acknowledge it. All stays up until Ctrl-C.")
            _stay_up(daemons, subscriber, arrivals, centre.with_suffix(".log"), console)


class _Daemons:
    """The centre and the stations, each a process of its own."""

    def __init__(self) -> None:
        self._running: dict[str, tuple[subprocess.Popen[bytes], Path]] = {}

    def start(self, name: str, command: str, config: Path) -> None:
        """Start a `floodeye` command. Its stdout and log go beside `config`: `.out`, `.log`."""
        argv = [sys.executable, "-m", "floodeye", command, "--config", str(config)]
        log = config.with_suffix(".log")
        with config.with_suffix(".out").open("wb") as output, log.open("wb") as errors:
            process = subprocess.Popen(
                argv, cwd=config.parent, stdout=output, stderr=errors, env=_ONE_THREAD | os.environ
            )
        self._running[name] = process, log

    def cut_power(self, name: str) -> None:
        """Kill a daemon without warning, if it still runs."""
        if name in self._running:
            process, _ = self._running.pop(name)
            process.kill()
            process.wait()

    def check(self) -> None:
        """Raise FloodeyeError, with the end of its log, if a daemon has ended by itself."""
        for name, (process, log) in self._running.items():
            if (status := process.poll()) is not None:
                raise FloodeyeError(
                    f"{name} ended with status {status}. Its log:\n{_read_tail(log)}"
                )

    def logs(self) -> str:
        """Return the end of each daemon's log."""
        return "\n".join(f"{name}:\n{_read_tail(log)}" for name, (_, log) in self._running.items())

    def close(self) -> None:
        """Stop every daemon, and kill those that take over 10 s."""
        processes = [process for process, _ in self._running.values()]
        deadline = time.monotonic() + 10
        try:
            for process in processes:
                process.terminate()
            for process in processes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(0, deadline - time.monotonic()))
        finally:
            for name in list(self._running):
                self.cut_power(name)


def _read_tail(log: Path) -> str:
    return "\n".join(log.read_text(encoding="utf-8", errors="replace").splitlines()[-12:])


@contextmanager
def _subscribe(port: int, arrivals: _Arrivals) -> Iterator[Connection]:
    """Yield an ordinary subscriber once it is subscribed, so that no message is missed."""
    broker = Mqtt(url=f"mqtt://127.0.0.1:{port}")
    # The keep-alive outlasts the centre's start, during which nobody polls.
    connection = Connection(broker, "demo", 30, arrivals.append, keepalive_s=2 * _TIMEOUT_S)
    try:
        connection.open()
        connection.subscribe([_TOPICS])
        if not connection.wait_for(lambda: connection.is_subscribed, 30):
            raise FloodeyeError("the demo's broker did not accept a subscription within 30 s")
        yield connection
    finally:
        connection.disconnect()


@contextmanager
def _receive_webhook(arrivals: _Arrivals) -> Iterator[int]:
    """Serve the far end of the centre's webhook and phones, and yield its port on 127.0.0.1."""

    class WebhookHandler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            with suppress(ValueError):
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))
                arrivals.append(dict(json.loads(body)) | {"phone": self.path.strip("/")})
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            """The demo prints what arrives itself."""

    with ThreadingHTTPServer(("127.0.0.1", 0), WebhookHandler) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def _await_output(daemons: _Daemons, config: Path) -> str:
    """Return what a daemon prints once its pages are up: their address or login link."""
    deadline = time.monotonic() + _TIMEOUT_S
    while not (address := config.with_suffix(".out").read_text(encoding="utf-8")):
        daemons.check()
        if time.monotonic() > deadline:
            raise FloodeyeError(f"the pages of {config.name} did not start.\n{daemons.logs()}")
        time.sleep(0.05)
    return address


def _list_pages(centre_output: str, station_output: str) -> str:
    """List the pages that the centre's own do not lead to."""
    centre, station = (
        re.findall(r"http://[\w.:]+", one)[0] for one in (centre_output, station_output)
    )
    return f"Public page: {centre}/public\nThe station's own page: {station}\n"


class _AlarmWatcher:
    """Prints what arrives, and cuts the power of the station that is to go silent."""

    def __init__(self, daemons: _Daemons, console: Console) -> None:
        self._daemons, self._console = daemons, console
        self._missing_events = set(EXPECTED_ALARMS) - {f"{SILENT}/silent"}  # at the subscriber
        self._missing_notices = set(EXPECTED_ALARMS)  # at the webhook
        self._missing_notices |= set(PHONES)
        self._has_last_picture = False
        self._states: dict[str, str] = {}  # a status is printed only when this changes

    def wait(self, subscriber: Connection, arrivals: _Arrivals) -> None:
        """Return once every expected alarm has reached the subscriber, webhook and phones."""
        deadline = time.monotonic() + _TIMEOUT_S
        while missed := ", ".join(sorted(self._missing_events | self._missing_notices)):
            self._daemons.check()
            if time.monotonic() > deadline:
                late = f"{_TIMEOUT_S} s passed and these alarms had not arrived: {missed}"
                raise FloodeyeError(f"{late}\n{self._daemons.logs()}")
            subscriber.poll(0.1)
            while arrivals:
                arrival = arrivals.popleft()
                if isinstance(arrival, dict):
                    self._handle_notice(arrival)
                else:
                    self._handle_message(arrival)

    def _handle_notice(self, notice: dict[str, Any]) -> None:
        if notice["phone"]:
            self._missing_notices.discard(notice["phone"])
            self._console.print(_format_phone(notice))
        elif notice.get("state") == "raised":
            alarm = "silent" if notice["type"] == "silence" else notice["alarm"]
            self._missing_notices.discard(f"{notice['station']}/{alarm}")

    def _handle_message(self, message: ReceivedMessage) -> None:
        station, _, subtopic = message.topic.removeprefix("floodeye/").partition("/")
        if station == SILENT and subtopic.startswith("snapshot/"):
            self._has_last_picture = True
        if not subtopic.startswith(("level/", "alarm/", "status")) or not message.payload:
            return
        payload, is_level = json.loads(message.payload), subtopic.startswith("level/")
        if subtopic == "status":
            if self._states.get(station) == payload["state"]:
                return
            self._states[station] = payload["state"]
        if station == RIVER or not is_level:
            self._console.print(_format_message(station, subtopic, payload))
        elif station == SILENT and self._has_last_picture:
            self._daemons.cut_power(SILENT)
        if payload.get("state") == "raised":
            self._missing_events.discard(f"{station}/{payload['alarm']}")


def _stay_up(
    daemons: _Daemons,
    subscriber: Connection,
    arrivals: _Arrivals,
    centre_log: Path,
    console: Console,
) -> None:
    """Run until Ctrl-C, printing notices and each new login link, since one works only once."""
    with suppress(KeyboardInterrupt), centre_log.open(encoding="utf-8", errors="replace") as log:
        while True:
            subscriber.poll(0.5)
            while arrivals:
                if isinstance(arrival := arrivals.popleft(), dict) and arrival["phone"]:
                    console.print(_format_phone(arrival))
            sys.stdout.writelines(line for line in log if "/login?" in line)
            daemons.check()


def _format_introduction(port: int) -> Text:
    alarms = ", ".join(f"{name} {level_m} m" for name, level_m in THRESHOLDS_M.items())
    return Text.assemble(
        ("A simulated flood. ", "bold"),
        "The water is rendered; the daemons, broker, centre and subscriber are real.\n",
        f"  {RIVER:12}  a flash flood, whose levels are printed here\n",
        f"  {LAKE:12}  a lake that empties\n",
        f"  {SILENT:12}  loses its power and goes silent\n",
        f"Alarms at {RIVER}: {alarms}, and a forecast of the last within {HORIZON_S} s.\n",
        f"The phone of {PHONES[0]} rings at once, and that of {PHONES[1]} after {ESCALATE_S} s.\n",
        f"Subscribed to {_TOPICS} at 127.0.0.1:{port}. Ctrl-C stops.\n",
    )


def _format_message(station: str, subtopic: str, payload: dict[str, Any]) -> Text:
    """Format a station's message. `subtopic` is what follows `floodeye/<station>/`."""
    if subtopic.startswith("level/"):
        body = _format_level(payload)
    elif subtopic.startswith("alarm/"):
        body = _format_alarm(payload)
    else:
        body = Text(str(payload.get("state", "")), "dim")
    clock = str(payload.get("time", ""))[11:19]
    return Text.assemble((f"{clock:8}  {station:12}  {subtopic:15}  ", "dim"), body)


def _format_phone(notice: dict[str, Any]) -> Text:
    """Format what a phone would show."""
    picture = " [picture]" if notice.get("attachments") else ""
    head = f"{time.strftime('%H:%M:%S', time.gmtime())}  {notice['phone']:12}  "
    return Text.assemble(
        (head, "dim"), (" PHONE ", "bold reverse"), f" {notice['message']}{picture}"
    )


def _format_level(reading: dict[str, Any]) -> Text:
    level_m, sigma_m = reading["level_m"], reading["sigma_m"]
    if level_m is None:
        return Text(f"blind: {', '.join(reading['reasons'])}", "magenta")
    spread = f"+/-{sigma_m:.3f}" if reading["range"] == "within" else f"or {reading['range']}"
    passed = [_COLOURS[name] for name, limit_m in THRESHOLDS_M.items() if level_m > limit_m]
    bar = ("#" * round(level_m / _BAR_STEP_M), passed[-1] if passed else "cyan")
    return Text.assemble(f"{level_m:.3f} m {spread} {reading['quality']:7} ", bar)


def _format_alarm(event: dict[str, Any]) -> Text:
    if event["state"] != "raised":
        return Text(event["state"], "dim")
    if event.get("update"):
        return Text(event["message"], "dim")
    colour = _COLOURS[event["severity"]]
    return Text.assemble((" RAISED ", f"bold reverse {colour}"), (f" {event['message']}", colour))
