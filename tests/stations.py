"""Run the daemon as a user does: `floodeye run` in a process of its own."""

import os
import re
import shutil
import signal
import socket
import subprocess
import uuid
from contextlib import suppress
from datetime import UTC, datetime

from floodeye.demo.sites import FORECAST_ALARM, write_site
from floodeye.station.health import ClockHealth
from tests.needs import FLOODEYE, real_data
from tests.waiting import wait_until

INBOX = """
[[cameras]]
id = "inbox"
source = "images"
reference = "reference.png"

[[gauges]]
id = "staff"
camera = "inbox"
region = [[10, 10], [90, 10], [90, 190], [10, 190]]
surface = { kind = "marks", marks = [[50, 20, 2.0], [50, 180, 0.0]] }
"""


def good_clock():
    return ClockHealth(datetime.now(UTC), synchronised=True, plausible=True)


def copy_site(name, folder, broker_url):
    """A writable copy of a real site, aimed at a test's broker. Returns its station file."""
    site = shutil.copytree(real_data(name), folder / name, copy_function=shutil.copyfile)
    for path in (site, *site.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
        backdate(path)
    config = site / "station.toml"
    text, changed = re.subn(r"(?m)^url = .*", f'url = "{broker_url}"', config.read_text())
    assert changed == 1
    config.write_text(text)
    return config


def backdate(path):
    """Make a file look long finished, so that an inbox takes it promptly."""
    os.utime(path, (1e9, 1e9))


class Station:
    def __init__(self, config, log_path, *options):
        self._log_path = log_path
        with log_path.open("w") as log:
            command = [FLOODEYE, "run", "--config", config, *options]
            self.process = subprocess.Popen(command, stderr=log)

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_for_log(self, text):
        wait_until(
            lambda: self.process.poll() is not None or text in self.log,
            lambda: f"{text!r} in:\n{self.log}",
        )
        assert text in self.log, self.log

    def stop(self, number=signal.SIGTERM):
        """The exit status."""
        self.process.send_signal(number)
        return self.process.wait(60)


def write_rendered_site(folder, broker_url, schedule="every_s = 900", extra=""):
    """The demo's river, whose levels can be read, as station `demo`. Returns its station file.

    With None for the broker, it has no `[mqtt]`.
    """
    config = write_site(folder, "flash", 0)
    mqtt = f'[mqtt]\nurl = "{broker_url}"' if broker_url else ""
    text = config.read_text().removesuffix(FORECAST_ALARM)
    text = text.replace('[mqtt]\nurl = "mqtt://127.0.0.1:0"', mqtt)
    config.write_text(text.replace("every_s = 1\n", f"{schedule}\n") + extra)
    return config


def ask_status(config, *options):
    command = [FLOODEYE, "status", "--config", config, *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


class ServiceManager:
    """Hears what a daemon started with NOTIFY_SOCKET set to `address` tells systemd."""

    def __init__(self):
        self.address, self._heard = f"@floodeye-test-{uuid.uuid4()}", []
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._socket.bind("\0" + self.address[1:])

    def heard(self):
        with suppress(BlockingIOError):
            while True:
                self._heard.append(self._socket.recv(4096).decode())
        return self._heard

    def close(self):
        self._socket.close()
