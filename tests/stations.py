"""Run the daemon as a user does: `floodeye run` in a process of its own."""

import os
import re
import shutil
import signal
import subprocess

from tests.needs import FLOODEYE, real_data
from tests.waiting import wait_until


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
