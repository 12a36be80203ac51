"""`floodeye run`: the daemon."""

import os
import sys
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.common import ConfigOption
from floodeye.errors import FloodeyeError, UsageError
from floodeye.supervisor import Supervisor

if TYPE_CHECKING:
    from pydantic import SecretStr

    from floodeye.config.services import Web
    from floodeye.station.view import LiveView

OnceOption = Annotated[
    bool, typer.Option("--once", help="Measure, send what waits, and exit: for a timer.")
]
LimitOption = Annotated[
    float | None,
    typer.Option(
        "--time-limit",
        metavar="SECONDS",
        help="With --once, give up after this long. [default: 60, or more for a slow camera]",
    ),
]


def run(config: ConfigOption, once: OnceOption = False, time_limit: LimitOption = None) -> None:
    """Run the station: measure on schedule, raise alarms, send notices, publish over MQTT.

    A broker is optional. What cannot be sent waits on disk. SIGTERM or Ctrl-C stops it,
    and SIGHUP makes it read the station file again.
    """
    _check_limit(time_limit, once)
    supervisor = Supervisor()
    supervisor.stop_on_signals()  # before the imports below, which take seconds on a small board
    supervisor.reload_on_signal()

    from floodeye.station.daemon import run_once, run_station

    try:
        if once:
            run_once(config, supervisor, time_limit)
        else:
            run_station(config, supervisor, _serve_pages)
    finally:
        if supervisor.has_live_threads():
            _exit_at_once(sys.exception())


def _serve_pages(
    web: "Web", password: "SecretStr | None", view: "Callable[[], LiveView]"
) -> AbstractContextManager[str]:
    from floodeye.web.station.app import serve_station  # only a station with [web] loads FastAPI

    return serve_station(web, password, view)


def _check_limit(limit_s: float | None, once: bool) -> None:
    if limit_s is not None and not once:
        raise UsageError("--time-limit applies only to a single cycle; add --once")
    if limit_s is not None and not 0 < limit_s <= 86_400:
        raise UsageError("--time-limit must be over 0 and at most 86400 seconds")


def _exit_at_once(failure: BaseException | None) -> None:
    """Python's own shutdown can abort when a thread is still inside a decoder or OpenCV."""
    if isinstance(failure, FloodeyeError):
        print(f"floodeye: {failure}", file=sys.stderr)
    elif failure:
        traceback.print_exception(failure)
    sys.stderr.flush()
    os._exit(1 if failure else 0)
