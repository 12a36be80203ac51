"""The demo's daemons, each a process of its own."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from floodeye.errors import FloodeyeError

# Four processes share the cores already.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")


class Daemons:
    def __init__(self) -> None:
        self._running: dict[str, tuple[subprocess.Popen[bytes], Path]] = {}

    def start(self, name: str, command: str, config: Path) -> None:
        """Its stdout goes beside `config`, as `.out`, and its log as `.log`."""
        words = [sys.executable, "-m", "floodeye", command, "--config", str(config)]
        log = config.with_suffix(".log")
        with config.with_suffix(".out").open("wb") as output, log.open("wb") as errors:
            process = subprocess.Popen(
                words, cwd=config.parent, stdout=output, stderr=errors, env=_ONE_THREAD | os.environ
            )
        self._running[name] = process, log

    def cut_power(self, name: str) -> None:
        if name in self._running:
            process, _ = self._running.pop(name)
            process.kill()
            process.wait()

    def check(self) -> None:
        """Raises FloodeyeError, with the end of its log, if one has ended by itself."""
        for name, (process, log) in self._running.items():
            if (status := process.poll()) is not None:
                raise FloodeyeError(f"{name} ended with status {status}. Its log:\n{_tail(log)}")

    def logs(self) -> str:
        return "\n".join(f"{name}:\n{_tail(log)}" for name, (_, log) in self._running.items())

    def close(self) -> None:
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


def _tail(log: Path) -> str:
    return "\n".join(log.read_text(encoding="utf-8", errors="replace").splitlines()[-12:])
