"""Checks that span several sections of a station file.

Most read the raw data rather than the models, so that an invalid field hides none of them.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from floodeye.config.errors import (
    ConfigNode,
    Problem,
    get_entry_id,
)
from floodeye.config.model import Config
from floodeye.config.services import is_loopback
from floodeye.text import quoted, suggestion

# In any entry, these keys hold the id of an entry in another list.
_TARGETS = {"camera": "cameras", "gauge": "gauges"}


def check_references(root: ConfigNode) -> Iterator[Problem]:
    """Yield ids that are used twice, and references to ids that do not exist."""
    lists = {name: _list_entries(root.child(name)) for name in root.fields}
    ids = {name: [i for entry in lists[name] if (i := get_entry_id(entry.value))] for name in lists}
    gauges = ids["gauges"] + ids["rigs"]
    targets = ids | {"gauges": gauges and gauges + ids["combined"]}
    for name, entries in lists.items():
        yield from _check_unique_ids(name, ids[name])
        for entry in entries:
            yield from _check_targets(entry, targets)
    for entry in lists["combined"]:
        yield from _check_combined(entry, gauges)
    yield from _check_required_without_rigs(root, lists)
    for entry in lists["rigs"]:
        yield from _check_rig(entry, ids)
    if gauges:
        yield from _check_wave_alarms(lists["alarms"], ids["rigs"])
        yield from _check_flow_alarms(lists)


def check_daemon_sections(root: ConfigNode) -> Iterator[Problem]:
    """Yield the missing sections that `floodeye run` needs, and other commands do not."""
    if root.child("schedule").value is None:
        yield Problem("schedule", "missing; `floodeye run` needs a section [schedule] with every_s")
    if root.child("gauges").value in ([], ()) and not root.child("rigs").value:
        yield Problem("gauges", "empty; `floodeye run` needs a section [[gauges]]")


def advise_on_delivery(config: Config) -> Iterator[Problem]:
    """Yield what is valid, but keeps alarms from people or people from acknowledging them."""
    if config.warns_nobody:
        fix = "add [[notices]], [[webhooks]] or [[emails]], or [mqtt] for a centre"
        yield Problem("notices", f"there is no target and no broker, so NOBODY IS WARNED; {fix}")
    if not config.mqtt and config.homeassistant:
        yield Problem("homeassistant", "does nothing without a broker; add [mqtt]")
    if not config.mqtt and config.remote.trusted_keys:
        yield Problem("remote", "no command or change can arrive without a broker; add [mqtt]")
    for section in ("notices", "webhooks", "emails"):
        for target in getattr(config, section):
            key = f"{section}[{target.id}]"
            if target.stations and config.station.id not in target.stations:
                yield Problem(f"{key}.stations", "lacks this station, so it is told nothing")
            if target.after_s and not (config.web or (config.mqtt and config.remote.trusted_keys)):
                fix = "nobody can acknowledge, so every alarm escalates; add [web]"
                yield Problem(f"{key}.after_s", fix)
    web = config.web
    link_host = web and (urlsplit(web.public_url).hostname if web.public_url else web.host)
    if link_host and (config.notices or config.emails) and is_loopback(link_host):
        fix = "set it, or set host and a password"
        yield Problem("web.public_url", f"the links in notices open only on this machine; {fix}")


def check_rig_sources(config: Config) -> Iterator[Problem]:
    """Yield the cameras whose kind of source cannot serve their rig."""
    users = Counter({gauge.camera for gauge in config.gauges})
    users.update(camera for rig in config.rigs for camera in rig.cameras)
    for rig in config.rigs:
        for camera in config.cameras_of(rig):
            key = f"rigs[{rig.id}].cameras"
            if camera.kind in ("inbox", "video", "sim"):
                fix = "give a live camera, or measure recordings with `floodeye stereo`"
                yield Problem(key, f'"{camera.id}" is not live; {fix}')
            elif camera.kind in ("device", "command") and users[camera.id] > 1:
                # A wave record would keep the camera from its other user for minutes.
                yield Problem(key, f'"{camera.id}" serves one user at a time; give the rig its own')


def _check_unique_ids(name: str, ids: list[str]) -> Iterator[Problem]:
    for id_, count in Counter(ids).items():
        if count > 1:
            yield Problem(f"{name}[{id_}].id", f"used {count} times; give each its own id")


def _check_targets(entry: ConfigNode, ids: dict[str, list[str]]) -> Iterator[Problem]:
    for key, target in _TARGETS.items():
        place, known = entry.child(key), ids[target]
        # With no valid id to refer to, the error is in that list and is reported there.
        if known and place.types and isinstance(place.value, str) and place.value not in known:
            advice = suggestion(place.value, known)
            yield Problem(place.key, f"{quoted(place.value)} is not the id of a {key}; {advice}")


def _check_combined(entry: ConfigNode, gauges: list[str]) -> Iterator[Problem]:
    if get_entry_id(entry.value) in gauges:
        yield Problem(entry.child("id").key, "a gauge has this id too; give each its own id")
    place = entry.child("gauges")
    for member, count in _count_names(place).items():
        if gauges and member not in gauges:
            advice = suggestion(member, gauges)
            yield Problem(place.key, f"{quoted(member)} is not an id in [[gauges]]; {advice}")
        elif count > 1:
            yield Problem(place.key, f"{quoted(member)} is listed {count} times; list it once")


def _check_required_without_rigs(
    root: ConfigNode, lists: dict[str, list[ConfigNode]]
) -> Iterator[Problem]:
    """Require gauges and reference pictures, except where a rig makes them needless."""
    if root.child("gauges").value is None and not root.child("rigs").value:
        yield Problem("gauges", "missing; add a section [[gauges]]")
    gauged = [entry.child("camera").value for entry in lists["gauges"]]
    rigged = [name.value for rig in lists["rigs"] for name in _list_entries(rig.child("cameras"))]
    for camera in lists["cameras"]:
        place, id_ = camera.child("reference"), get_entry_id(camera.value)
        is_needed = id_ in gauged or id_ not in rigged
        if is_needed and isinstance(camera.value, dict) and place.value is None:
            yield Problem(place.key, f"missing; give {place.description}")


def _check_rig(entry: ConfigNode, ids: dict[str, list[str]]) -> Iterator[Problem]:
    for name in ("gauge", "camera"):
        if get_entry_id(entry.value) in ids[f"{name}s"]:
            yield Problem(entry.child("id").key, f"a {name} has this id too; give each its own id")
    place, cameras = entry.child("cameras"), ids["cameras"]
    for member, count in _count_names(place).items():
        if member not in cameras:
            advice = suggestion(member, cameras) if cameras else "add a section [[cameras]]"
            yield Problem(place.key, f"{quoted(member)} is not the id of a camera; {advice}")
        elif count > 1:
            yield Problem(place.key, f"{quoted(member)} is listed {count} times; list it once")


def _check_wave_alarms(alarms: list[ConfigNode], rigs: list[str]) -> Iterator[Problem]:
    for alarm in alarms:
        place = alarm.child("gauge")
        if alarm.child("kind").value == "waves" and place.value and place.value not in rigs:
            yield Problem(place.key, "only a rig measures waves; give an id from [[rigs]]")


def _check_flow_alarms(lists: dict[str, list[ConfigNode]]) -> Iterator[Problem]:
    """Yield each alarm on a discharge or velocity that its gauge never gives."""
    entries = [(name, one.value) for name in ("gauges", "rigs", "combined") for one in lists[name]]
    for alarm in lists["alarms"]:
        kind, place = alarm.child("kind").value, alarm.child("gauge")
        if kind not in ("discharge", "velocity"):
            continue
        for name, entry in entries:
            id_ = get_entry_id(entry)
            if id_ and id_ == place.value and not _gives_flow(entry, kind):
                fixes = ["turn on its [gauges.flow], with a section"] if name == "gauges" else []
                fixes += [f"give it a [{name}.rating]"] if kind == "discharge" else []
                fix = ", or ".join(fixes) or "name one of [[gauges]] that has a section"
                yield Problem(place.key, f"{quoted(id_)} gives no {kind}; {fix}")


def _gives_flow(entry: dict[str, Any], kind: str) -> bool:
    """Tell from a gauge's raw data whether it gives a discharge or a velocity."""
    if kind == "discharge" and entry.get("rating") is not None:
        return True
    if isinstance(flow := entry.get("flow"), dict):
        return flow.get("enabled") is not False
    surface = entry.get("surface")
    return isinstance(surface, dict) and surface.get("kind") == "cross_section"


def _list_entries(place: ConfigNode) -> list[ConfigNode]:
    count = len(place.value) if isinstance(place.value, list | tuple) else 0
    return [place.child(index) for index in range(count)]


def _count_names(place: ConfigNode) -> Counter[str]:
    return Counter(entry.value for entry in _list_entries(place) if isinstance(entry.value, str))
