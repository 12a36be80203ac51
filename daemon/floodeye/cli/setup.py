"""`floodeye setup`: set a station up in a browser."""

import signal
import sys
import tempfile
import threading
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer


def setup(
    config: Annotated[
        Path, typer.Option(metavar="FILE", help="The station file to write, or to edit.")
    ] = Path("station.toml"),
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="0.0.0.0 lets a phone in, with a password.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes any free one.")] = 8090,
    password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the pages' password.")
    ] = None,
) -> None:
    """Set a station up in a browser: camera, marks, a trial, alarms, and who is told.

    It prints a link and serves until Ctrl-C. Nothing is written before you save.
    A station that is started from its pages runs until then too, unless it is the systemd service.
    """
    from floodeye.config.base import read_secret
    from floodeye.web.access import Access
    from floodeye.web.app import serve_app
    from floodeye.web.setup.app import make_setup_app
    from floodeye.web.setup.draft import StationDraft
    from floodeye.web.setup.running import StationRunner

    access, stop = Access(host, port, read_secret(password_file, None)), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    with tempfile.TemporaryDirectory(prefix="floodeye-setup-") as scratch:
        draft = StationDraft(config, Path(scratch).resolve())
        with (
            closing(StationRunner(draft.path)) as runner,
            serve_app(make_setup_app(draft, runner, access), access),
        ):
            print(f"Setting up {config}. Open this link; Ctrl-C ends.", file=sys.stderr)
            print(access.login_link, flush=True)
            stop.wait()
    if draft.changed:
        print(f"The last changes were not saved to {config}.", file=sys.stderr)
