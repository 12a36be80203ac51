"""`floodeye notify`: send a test notice to the targets of a station's or a centre's file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.errors import UsageError
from floodeye.text import quoted, suggestion

if TYPE_CHECKING:
    from floodeye.centre.config import CentreConfig
    from floodeye.config.model import Config
    from floodeye.display import Site
    from floodeye.notify.routes import Route

AnyFile = Annotated[
    Path,
    typer.Option(
        "--config", metavar="FILE", help="A station's or a centre's file.", show_default=False
    ),
]
Targets = Annotated[
    list[str] | None,
    typer.Argument(metavar="[TARGET]...", help="The ids to try; if none, all.", show_default=False),
]
_SECTIONS = "notices", "webhooks", "emails"
_MAX_AT_ONCE = 16


def notify(config: AnyFile, targets: Targets = None) -> None:
    """Send a test notice to each phone, chat, webhook and mailbox of a file.

    No daemon need run. It prints a line for each, and exits with 1 if any failed.
    """
    from concurrent.futures import ThreadPoolExecutor

    from floodeye.config.errors import Problem, make_config_error
    from floodeye.notify.routes import make_routes
    from floodeye.notify.sender import DeliveryError, send_test

    settings, site, station = _read_config(config)
    problems: list[Problem] = []
    routes = make_routes(_select_targets(settings, targets or [], config), problems)
    picture = _draw_picture() if any(route.pictures for route in routes) else None

    def find_fault(route: "Route") -> str | None:
        try:
            send_test(route, site, picture, station)
        except DeliveryError as error:
            return str(error)
        return None

    faults = []
    with ThreadPoolExecutor(_MAX_AT_ONCE) as pool:
        for route, fault in zip(routes, pool.map(find_fault, routes), strict=True):
            print(f"{route.name}: {f'FAILED: {fault}' if fault else 'sent'}", flush=True)
            faults.append(fault)
    if problems:
        raise make_config_error(config, problems)
    if any(faults):
        raise typer.Exit(1)


def _read_config(path: Path) -> "tuple[Config | CentreConfig, Site, str]":
    """Return either kind of file, with the site and the id that its test notices name."""
    from floodeye.centre.config import load_centre_config
    from floodeye.config.load import load_config, read_station_file
    from floodeye.display import make_site

    if {"station", "cameras"} & read_station_file(path).keys():
        config = load_config(path)
        return config, config.station.site, config.station.id
    centre = load_centre_config(path)
    return centre, make_site("Control centre", local_timezone=centre.display.timezone), "centre"


def _select_targets(
    config: "Config | CentreConfig", wanted: list[str], path: Path
) -> "Config | CentreConfig":
    """Return the file with only the wanted targets, so that no other's secret is needed."""
    ids = dict.fromkeys(one.id for section in _SECTIONS for one in getattr(config, section))
    if not ids:
        raise UsageError(f"{path} has no target; add [[notices]], [[webhooks]] or [[emails]]")
    for name in wanted:
        if name not in ids:
            raise UsageError(f"{quoted(name)} is no target of {path}; {suggestion(name, ids)}")
    kept = {
        section: tuple(one for one in getattr(config, section) if one.id in (wanted or ids))
        for section in _SECTIONS
    }
    return config.model_copy(update=kept)


def _draw_picture() -> bytes:
    """Return a JPEG that says TEST, which shows whether a target takes pictures."""
    import cv2
    import numpy as np

    image = np.full((180, 320), 90, np.uint8)
    cv2.putText(image, "TEST", (70, 112), cv2.FONT_HERSHEY_SIMPLEX, 2.2, (255,), 5, cv2.LINE_AA)
    return cv2.imencode(".jpg", image)[1].tobytes()
