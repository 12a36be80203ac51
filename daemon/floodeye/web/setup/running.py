"""Start the station from the set-up, and tell how it is doing.

Where the systemd service is installed for this very file, that is started. Otherwise the station
is a child process, which ends with the set-up. One that runs already is told to reload.
"""

import os
import pwd
import re
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

from floodeye.config.model import Config
from floodeye.errors import FloodeyeError
from floodeye.station.status import SOCKET_TIMEOUT_S, query_status, socket_address
from floodeye.store.file import is_locked

Mode = Literal["child", "service", "other"]

UNIT_FILE = Path("/etc/systemd/system/floodeye.service")
SERVICE_DATA_DIR = "/var/lib/floodeye"
STOP_TIMEOUT_S = SYSTEMCTL_TIMEOUT_S = 30.0
LOG_LINES = 8
PAGE_ANNOUNCEMENT = "The station's page is at"


@dataclass(frozen=True)
class Service:
    """The systemd service of a station file. `uid` is its user's, if that exists."""

    uid: int | None


@dataclass(frozen=True)
class Run:
    """A station that was started or reloaded, with the end of its log if it is a child."""

    config: Config
    mode: Mode
    state: Literal["starting", "running", "stopped"]
    raised: list[str]
    log: list[str]


class StationRunner:
    """Starts the station of one file. `close` stops it, if it is a child of this process."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._started: tuple[Config, Mode] | None = None
        self._child: subprocess.Popen[str] | None = None
        self._relay: threading.Thread | None = None
        self._log = deque[str](maxlen=LOG_LINES)
        self.serves_page = False  # whether the child has said that its page is up
        self.login_key = ""  # of that page, if it has no password
        self._lock, self._is_closed = threading.Lock(), False

    def is_running(self, data_dir: Path) -> bool:
        """Tell whether any station runs on this data folder, or the child still does."""
        return (self._child is not None and self._child.poll() is None) or is_locked(data_dir)

    def find_service(self) -> Service | None:
        """Return the systemd service, if it is installed and runs this very file."""
        if not UNIT_FILE.exists():
            return None
        try:
            unit = _read_unit()
        except FloodeyeError:  # systemd is not running, as in a container
            return None
        if not self._is_named_in(unit.get("ExecStart", "").split(), Path("/")):
            return None
        with suppress(KeyError):
            return Service(pwd.getpwnam(unit["User"]).pw_uid)
        return Service(None)

    def start(self, config: Config) -> None:
        """Have the saved file run. Raises FloodeyeError with what to do, if that cannot be done."""
        with self._lock:
            if self._is_closed:
                raise FloodeyeError("The set-up is ending")
            self._stop_child()
            self._log.clear()
            mode: Mode
            if is_locked(config.station.data_dir):
                self._reload_other(config.station.data_dir)
                mode = "other"
            elif self.find_service():
                _start_service()
                mode = "service"
            else:
                self._start_child()
                mode = "child"
            self._started = config, mode

    def describe(self) -> Run | None:
        """Return the state of what was last started, or None before any start."""
        if self._started is None:
            return None
        config, mode = self._started
        report = query_status(config.station.data_dir) or {}
        if mode == "service":
            unit = _read_unit()  # after a failure it waits to restart, which counts as activating
            is_alive = unit.get("SubState") in ("start", "running", "reload") or "Job" in unit
        elif self._child:
            is_alive = self._child.poll() is None
        else:
            is_alive = is_locked(config.station.data_dir)
        if not is_alive:
            return Run(config, mode, "stopped", [], [*self._log])
        state: Literal["starting", "running"]
        state = "running" if report.get("state") == "online" else "starting"
        return Run(config, mode, state, report.get("raised", []), [*self._log])

    def close(self) -> None:
        """Stop the child, if it runs, and say how to start the station again."""
        with self._lock:
            self._is_closed = True
            if self._child:
                self._stop_child()
                command = f"floodeye run --config {self._path}"
                with suppress(OSError):  # the terminal may be gone
                    print(f"The station has stopped. To run it again: {command}", file=sys.stderr)

    def _start_child(self) -> None:
        # -P keeps a folder named like a library, in the working directory, from being imported.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "floodeye", "run", "--config", self._path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self._relay = threading.Thread(
            target=self._relay_log, args=(self._child.stdout,), name="station log", daemon=True
        )
        self._relay.start()

    def _relay_log(self, lines: IO[str]) -> None:
        with lines:
            for line in lines:
                self.serves_page |= PAGE_ANNOUNCEMENT in line
                if link := re.search(r"/login\?key=([\w-]+)", line):
                    self.login_key = link[1]
                else:
                    self._log.append(line.rstrip())
                with suppress(OSError):  # the station must never wait for a terminal that is gone
                    print(line, end="", file=sys.stderr, flush=True)

    def _stop_child(self) -> None:
        if self._child and self._relay:
            self._child.terminate()
            try:
                self._child.wait(STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self._child.kill()
                self._child.wait()
            self._relay.join(STOP_TIMEOUT_S)
        self._child = self._relay = None
        self.serves_page, self.login_key = False, ""

    def _reload_other(self, data_dir: Path) -> None:
        """Send SIGHUP to the station that holds the data folder, if it runs this file."""
        try:
            process = Path(f"/proc/{(pid := _find_station_pid(data_dir))}")  # there is none for 0
            words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            if not self._is_named_in(words, process / "cwd"):
                raise FloodeyeError(
                    f"Another station file is running on the data folder {data_dir}. Stop that "
                    "station, or give this one its own data_dir."
                )
            os.kill(pid, signal.SIGHUP)
        except OSError:
            raise FloodeyeError(
                f"A station is already running on {data_dir}, and this user cannot reload it. "
                "Send it SIGHUP, or for the service: sudo systemctl reload floodeye"
            ) from None

    def _is_named_in(self, command: list[str], folder: Path) -> bool:
        """Tell whether a command that runs in `folder` has this station file as its --config."""
        found = re.search(r"\0--config[\0=]([^\0]+)", "\0".join(command))
        return found is not None and (folder / found[1]).resolve() == self._path.resolve()


def _find_station_pid(data_dir: Path) -> int:
    """Return the process behind the status socket; 0 if it is in another container."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(SOCKET_TIMEOUT_S)
        sock.connect(socket_address(data_dir))
        peer = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
    return int(struct.unpack("3i", peer)[0])


def _read_unit() -> dict[str, str]:
    """Return those of the service's properties that have a value."""
    shown = _run_systemctl("show", "--property=ExecStart,User,SubState,Job", UNIT_FILE.name)
    return dict(re.findall(r"(?m)^(\w+)=(.+)$", shown))


def _start_service() -> None:
    timer = _run_systemctl("show", "--property=UnitFileState", "floodeye-once.timer")
    if timer.strip() == "UnitFileState=enabled":
        raise FloodeyeError("floodeye-once.timer runs this station; its next run takes the file.")
    try:
        _run_systemctl("enable", "--now", "--no-block", UNIT_FILE.name)
    except FloodeyeError as error:
        raise FloodeyeError(f"{error}\nRun: sudo systemctl enable --now floodeye") from None


def _run_systemctl(*words: str) -> str:
    command = ["systemctl", "--no-ask-password", *words]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=SYSTEMCTL_TIMEOUT_S, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise FloodeyeError(f"systemctl failed: {error}") from None
    if done.returncode:
        raise FloodeyeError(f"systemctl failed: {done.stderr.strip()}")
    return done.stdout
