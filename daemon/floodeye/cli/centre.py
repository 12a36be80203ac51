"""`floodeye centre`: collect from the stations, pass alarms on and serve the pages."""

import gc
import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.errors import FloodeyeError
from floodeye.supervisor import Supervisor

if TYPE_CHECKING:
    from floodeye.centre.config import CentreConfig
    from floodeye.centre.service import CentreParts
    from floodeye.web.access import Access

log = logging.getLogger(__name__)

CentreFile = Annotated[
    Path, typer.Option("--config", metavar="FILE", help="The centre's file.", show_default=False)
]
Check = Annotated[bool, typer.Option("--check", help="Check the file and exit; contact nothing.")]


def centre(config: CentreFile, check: Check = False) -> None:
    """Run the control centre: store what stations send, show it, and pass alarms on.

    It needs no broker to start. SIGTERM or Ctrl-C stops it.
    """
    supervisor = Supervisor()
    supervisor.stop_on_signals()  # before the imports below, which take a while
    settings, parts, access = _read_config(config)
    if check:
        print(f"{config} is valid.")
        return

    from floodeye.centre.service import running_centre
    from floodeye.notify.links import LinkMaker
    from floodeye.web.app import serve_app
    from floodeye.web.centre.app import make_centre_app

    gc.freeze()  # or each full collection stalls the pages for 0.1 s to scan the libraries
    links = LinkMaker(lambda: access.link_url, settings.web.link_lifetime_s)
    with running_centre(settings, parts, supervisor, links) as running, ExitStack() as stack:
        app = make_centre_app(running.store, parts.actions, access, running.faults, settings)
        accounts, audit = app.state.accounts, app.state.audit
        stack.callback(accounts.sync, is_last=True)
        stack.callback(audit.flush)
        url = stack.enter_context(serve_app(app, access))
        print(f"Control centre: {url}\nLog in: {access.login_link}", flush=True)
        if access.accounts_only and not accounts.exist:
            log.warning("Nobody can log in yet. Run: floodeye account add NAME --config %s", config)
        _supervise(supervisor, running.renew_lock, accounts.sync, audit.flush_soon)


def _read_config(path: Path) -> "tuple[CentreConfig, CentreParts, Access]":
    """Read the file and every secret that it names, and report all problems at once."""
    from floodeye.centre.config import load_centre_config
    from floodeye.centre.service import read_parts
    from floodeye.config.errors import Problem, make_config_error, noting_problem
    from floodeye.web.access import Access

    problems: list[Problem] = []
    settings = load_centre_config(path)
    parts = read_parts(settings, problems)
    with noting_problem(problems, "web"):
        access = Access.from_config(settings.web)
    if problems:
        raise make_config_error(path, problems)
    return settings, parts, access


def _supervise(supervisor: Supervisor, *each_second: Callable[[], None]) -> None:
    """Wait for a stop signal, and raise if a part dies or another centre takes the database."""
    while supervisor.keeps_running(1):
        for job in each_second:
            job()
        if not any(thread.name == "pages" for thread in threading.enumerate()):
            raise FloodeyeError("The centre ends because its web server has stopped")
