"""`floodeye status`: show the running station."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.cli.common import ConfigOption
from floodeye.readings import describe_flow

if TYPE_CHECKING:
    from floodeye.config.model import Config

_HEADLINES = {
    "online": "is running",
    "starting": "is starting",
    "unresponsive": "holds its data folder but does not answer; if it runs in a container, ask "
    "there. Last stored state:",
    "offline": "is not running. Last stored state:",
}


def status(
    config: ConfigOption,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the running station: levels, alarms, cameras, broker, targets, disk and clock.

    If it is not running, show what it last stored, and exit with status 1.
    """
    from floodeye.remote.config import load_effective_config

    report = _report(load_effective_config(config))
    print(json.dumps(report) if as_json else "\n".join(_lines(report)))
    if report["state"] not in ("online", "starting"):
        raise typer.Exit(1)


def _report(config: "Config") -> dict[str, Any]:
    from floodeye.station.status import query_status, read_stored_status
    from floodeye.store.file import is_locked

    station = config.station
    if answer := query_status(station.data_dir):
        return {"station": station.id} | answer
    state = "unresponsive" if is_locked(station.data_dir) else "offline"
    link = {} if config.mqtt else {"link": None}
    return {"station": station.id, "state": state, **link} | read_stored_status(config)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"Station {report['station']} {_HEADLINES[report['state']]}"
    rows = [*_levels(report), *(_health(report) if "cameras" in report else ())]
    width = max((len(label) for label, _ in rows), default=0)
    yield from (f"  {label:{width}}  {text}" for label, text in rows)


def _levels(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "fault" in report:
        yield "Database", report["fault"]
    for gauge, readings in report.get("gauges", {}).items():
        yield f"Gauge {gauge}", _reading(readings["last"])
        if flow := report.get("flow", {}).get(gauge):
            yield "  flow", describe_flow(flow)
        if readings["last"] != readings["last_good"]:
            yield "  last good", _reading(readings["last_good"])
    if "raised" in report:
        yield "Alarms", f"RAISED: {', '.join(report['raised'])}" if report["raised"] else "none"
        for incident in report.get("incidents", ()):
            by = incident["acknowledged_by"]
            answer = f"acknowledged by {by}" if by else "NOT ACKNOWLEDGED"
            yield (
                f"  {incident['topic'].replace('_', ' ').strip()}",
                f"{incident['severity']}, {answer}",
            )
        if report["queue_depth"] or report.get("link", True):
            yield "Queue", f"{report['queue_depth']} messages wait"
    for name, count in report.get("waiting_notices", {}).items():
        yield "Target", f"{name}; notices waiting: {count}"


def _health(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    link, clock = report["link"], report["clock"]
    for name, camera in report["cameras"].items():
        state = ", ".join([camera["state"], *camera.get("reasons", ())])
        yield f"Camera {name}", f"{state}; last picture: {camera['last_picture'] or 'none yet'}"
        yield from (("  skipped", line) for line in report.get("skipped", {}).get(name, ()))
    rate = f"every {report['every_s']:g} s" if report["every_s"] else "back-to-back"
    yield "Measuring", rate + (f" (fast: {report['fast']})" if "fast" in report else "")
    yield from (("Reference", fault) for fault in report.get("references", {}).values())
    yield "Broker", _link(link) if link else "none"
    yield from (("Target", _target(target)) for target in report.get("targets", ()))
    if report.get("warns_nobody"):
        yield "Target", "none, so NOBODY IS WARNED; add [[notices]] or [mqtt]"
    yield "Disk", _disk(report["disk"])
    yield "Clock", f"{report['time']}, {clock.get('fault', 'trusted')}"
    if "remote" in report:
        yield "Remote", _remote(report["remote"])
    yield "Version", report["version"] + (" (simulated pictures)" if "simulated" in report else "")


def _link(link: dict[str, Any]) -> str:
    if not link["connected"]:
        return f"not connected: {link['fault'] or 'still trying'}"
    if not link.get("proven", True):
        return "connected, but DELIVERY IS UNPROVEN; try `floodeye doctor`"
    refused = ", ".join(link.get("refused", ()))
    return f"connected, but it refuses {refused}" if refused else "connected"


def _target(target: dict[str, Any]) -> str:
    state = f"FAILING: {target['fault']}" if target["fault"] else "no failure"
    waiting = f"; notices waiting: {target['waiting']}" if target["waiting"] else ""
    return f"{target['name']}: {state}{waiting}"


def _reading(reading: dict[str, Any] | None) -> str:
    if reading is None:
        return "none yet"
    bound = "" if reading["range"] == "within" else f"{reading['range']} "
    level = "no level" if reading["level_m"] is None else f"{bound}{reading['level_m']:.3f} m"
    notes = [reading["quality"], *reading["reasons"]]
    doubt = ", time suspect" if reading.get("time_suspect") else ""
    return f"{level} at {reading['time']} ({', '.join(notes)}{doubt})"


def _remote(remote: dict[str, Any]) -> str:
    running = remote["running_revision"]
    parts = [f"revision {running} in force" if running else "no overlay"]
    if remote["revision"] != running:
        parts.append(f"revision {remote['revision']} {remote['outcome'].replace('_', ' ')}")
    parts += filter(None, [remote["reason"], remote["misfit"]])
    return " ".join("; ".join(parts).split())


def _disk(disk: dict[str, Any]) -> str:
    parts = [f"{disk['used_mb']:g} of {disk['quota_mb']:g} MB used"]
    if disk["free_mb"] is not None:
        parts.append(f"{disk['free_mb']:.0f} MB free")
    if disk["fault"]:
        parts.append(f"NOT WRITING, kept in memory: {disk['fault']}")
    parts += [f"dropped {what}: {count}" for what, count in disk["dropped"].items() if count]
    parts += [f"damaged database set aside: {name}" for name in disk["set_aside"]]
    return "; ".join(parts)
