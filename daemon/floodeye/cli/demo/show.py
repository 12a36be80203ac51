"""Start the broker, the subscriber and the daemon; print what arrives; stop them all."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory

from paho.mqtt.client import MQTTMessage
from rich.console import Console

from floodeye.cli.demo import report
from floodeye.cli.demo.broker import embedded_broker
from floodeye.cli.demo.site import STATION, THRESHOLDS_M, write_site
from floodeye.cli.demo.subscriber import subscription
from floodeye.errors import FloodeyeError

_PREFIX = f"floodeye/{STATION}/"
_PATIENCE_S = 120  # several times what the flood takes, for a small or busy board


def show_flood(scenario: str) -> None:
    """Raises `FloodeyeError` unless every alarm reaches the subscriber."""
    for ending in (signal.SIGTERM, signal.SIGHUP):  # unwind, or the daemon would outlive us
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    console = Console(highlight=False, soft_wrap=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="floodeye-demo-")))
        port = stack.enter_context(embedded_broker())
        messages = stack.enter_context(subscription(port, f"{_PREFIX}#"))
        console.print(report.introduction(port, f"{_PREFIX}#"))
        log = folder / "daemon.log"
        daemon = stack.enter_context(_daemon(write_site(folder, scenario, port), log))
        if missed := _print_until_alarmed(_arrivals(messages, daemon), console):
            raise FloodeyeError(_failure(missed, daemon.poll(), log))
    console.print("\nThe alarms arrived. Try your own video: floodeye waterline --help")


@contextmanager
def _daemon(config: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "floodeye", "run", "--config", str(config)]
    with log.open("wb") as output:
        daemon = subprocess.Popen(command, cwd=config.parent, stdout=output, stderr=output)
    try:
        yield daemon
    finally:
        daemon.terminate()
        try:
            daemon.wait(timeout=10)
        finally:
            daemon.kill()
            daemon.wait()


def _arrivals(
    messages: SimpleQueue[MQTTMessage], daemon: subprocess.Popen[bytes]
) -> Iterator[MQTTMessage]:
    deadline = time.monotonic() + _PATIENCE_S
    while daemon.poll() is None and time.monotonic() < deadline:
        with suppress(Empty):
            yield messages.get(timeout=0.2)


def _print_until_alarmed(messages: Iterator[MQTTMessage], console: Console) -> list[str]:
    """Returns the alarms that were never raised."""
    awaited = list(THRESHOLDS_M)
    for message in messages:
        subtopic = message.topic.removeprefix(_PREFIX)
        if not subtopic.startswith(("level/", "alarm/", "status")) or not message.payload:
            continue
        payload = json.loads(message.payload)
        console.print(report.line(subtopic, payload))
        if payload.get("state") == "raised" and payload["alarm"] in awaited:
            awaited.remove(payload["alarm"])
        if not awaited:
            break
    return awaited


def _failure(missed: list[str], status: int | None, log: Path) -> str:
    why = f"{_PATIENCE_S} s passed" if status is None else f"the daemon ended with status {status}"
    last_lines = log.read_text(encoding="utf-8", errors="replace").splitlines()[-20:]
    headline = f"{why} and these alarms had not arrived: {', '.join(missed)}. The daemon's log:"
    return "\n".join([headline, *last_lines])
