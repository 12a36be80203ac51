"""`floodeye run`: the daemon."""

import os
import sys
import traceback

from floodeye.cli.options import ConfigOption
from floodeye.station.supervisor import Supervisor


def run(config: ConfigOption) -> None:
    """Run the station: measure on schedule, raise alarms and publish over MQTT.

    It needs no broker to start; messages wait on disk. SIGTERM or Ctrl-C stops it.
    """
    supervisor = Supervisor()
    supervisor.stop_on_signals()  # before the imports below, which take seconds on a small board

    from floodeye.config.load import load_config
    from floodeye.station.daemon import run_station

    try:
        run_station(load_config(config, daemon=True), supervisor)
    finally:
        if supervisor.has_stragglers():
            _exit_at_once(sys.exception())


def _exit_at_once(failure: BaseException | None) -> None:
    """Python's own shutdown can abort when a thread is still inside a decoder or OpenCV."""
    if failure:
        traceback.print_exception(failure)
    sys.stderr.flush()
    os._exit(1 if failure else 0)
