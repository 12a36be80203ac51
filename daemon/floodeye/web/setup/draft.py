"""A station file being edited. Nothing reaches its folder until it is saved."""

import os
import re
import secrets
import socket
import tomllib
from collections.abc import Container, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from floodeye.config.errors import parse_toml
from floodeye.config.load import MAX_FILE_BYTES, parse_config
from floodeye.config.model import Config
from floodeye.config.services import Web
from floodeye.display import Display, Unit
from floodeye.errors import ConfigError, UsageError
from floodeye.files import read_text
from floodeye.units import length_unit
from floodeye.web.setup.toml_edit import delete_entry, find_entry, tidy_additions

NEW_FILE = """\
# A floodeye station. Edit it by hand or with `floodeye setup`; comments are kept.
# Paths are relative to this file. Pixels are [x, y] in the reference picture, from its top left.
# After an edit by hand: floodeye check --config FILE

[station]
id = "station" # names the MQTT topics
timezone = "UTC" # of the camera's clock

[schedule]
every_s = 300 # seconds between measurements

[web] # the station's page
port = {port}
"""
TARGET_SECTIONS = ("notices", "emails", "webhooks")
_FILE_KEYS = ("reference", "calibration", "password_file", "url_file", "ca_file", "file")


class StationDraft:
    """The text of a station file with its unsaved changes, and the new files that it names.

    New files are `staged`: they wait in `scratch`, under the names that they will have beside the
    station file. By gauge, `markings` holds what was last drawn, and `unfinished` why it cannot be
    saved yet. `stale_poses` are the cameras whose view has changed since their pose was fitted.
    """

    def __init__(self, path: Path, scratch: Path) -> None:
        self.path, self.folder, self.scratch = path.absolute(), path.absolute().parent, scratch
        self.reload()

    def reload(self) -> None:
        """Forget every change, and start from the file as it is now."""
        if self.path.exists():
            text = read_text(self.path, MAX_FILE_BYTES)
        else:
            text = NEW_FILE.format(port=find_free_port())
        _check_shape(parse_toml(text, self.path), self.path)
        self.on_disk = self.read_disk()
        self.text = self.saved_text = text
        self.staged: set[str] = set()
        self.unfinished: dict[str, str] = {}
        self.markings: dict[str, dict[str, Any]] = {}
        self.stale_poses: set[str] = set()
        self.invalidate_pages()

    def read_disk(self) -> bytes | None:
        """Return the station file as it is on disk now, or None if there is none."""
        return self.path.read_bytes() if self.path.exists() else None

    def invalidate_pages(self) -> None:
        """Refuse markings from pages left open, whose picture may no longer be the reference."""
        self.edition = secrets.token_hex(8)

    @property
    def data(self) -> dict[str, Any]:
        """The draft as plain values. It is a copy: change the draft through `editing`."""
        return tomllib.loads(self.text)

    @property
    def saved_data(self) -> dict[str, Any]:
        """The station file as it was last read or saved; empty if there is none."""
        return {} if self.on_disk is None else tomllib.loads(self.saved_text)

    @property
    def unit(self) -> Unit:
        """The unit in which levels are typed and shown."""
        units = self.data.get("station", {}).get("units", "m")
        return "ft" if length_unit(str(units)) == "ft" else "m"

    @property
    def display(self) -> Display:
        """How the station shows levels and times. With an error in `[station]`, m and UTC."""
        try:
            return self.config(cameras=[]).station.site.display
        except UsageError:
            return Display()

    @property
    def changed(self) -> bool:
        """Whether there are unsaved changes."""
        return self.text != self.saved_text

    @property
    def is_saved(self) -> bool:
        """Whether the station file exists and has every change."""
        return self.on_disk is not None and not self.changed

    def ids(self, section: str) -> list[str]:
        """Return the ids in `[[section]]`."""
        return [one["id"] for one in self.data.get(section, [])]

    def entry(self, section: str, id_: str) -> dict[str, Any]:
        """Return a copy of the table of `[[section]]` with this id, or raise UsageError."""
        if (found := find_entry(self.data, section, id_)) is None:
            raise UsageError(f"There is no '{id_[:64]}' among the {section}; load the page again")
        return dict(found)

    def gauges_of(self, camera_id: str) -> list[str]:
        """Return the ids of a camera's gauges."""
        return [one["id"] for one in self.data.get("gauges", []) if one.get("camera") == camera_id]

    def camera_of(self, gauge_id: str) -> str:
        """Return the id of a gauge's camera, or an empty string if the file gives none."""
        camera_id: str = self.entry("gauges", gauge_id).get("camera", "")
        return camera_id

    def config(self, **sections: Any) -> Config:
        """Validate the whole draft, or only the given sections, and return the configuration.

        A step gives its own sections, so that an error elsewhere does not hinder it.
        """
        data = self.data
        if sections:
            data = {"station": data.get("station"), "cameras": [], "gauges": []} | sections
        for table, key in _find_file_keys(data):
            if table[key] in self.staged:
                table[key] = str(self.scratch / table[key])
        return parse_config(data, self.folder, origin="The set-up")

    @contextmanager
    def editing(self) -> Iterator[Any]:
        """Yield the draft as a tomlkit document, and keep its changes if the block succeeds."""
        try:
            document = tomlkit.parse(self.text)
            yield document
            text = tidy_additions(self.text, tomlkit.dumps(document))
            tomllib.loads(text)
        except (TOMLKitError, tomllib.TOMLDecodeError):
            raise UsageError(f"The layout of {self.path.name} needs this edit by hand") from None
        self.text = text

    def remove(self, section: str, id_: str) -> None:
        """Remove a camera, gauge, alarm or target, unless another entry refers to it."""
        self.entry(section, id_)
        users = [
            f"{name.removesuffix('s')} {one.get('id')}"
            for name in ("gauges", "rigs", "combined", "alarms")
            for one in self.data.get(name, [])
            if one.get(section.removesuffix("s")) == id_ or id_ in one.get(section, [])
        ]
        if users:
            raise UsageError(f"{id_} is in use; first remove or change {', '.join(users)}")
        self.text = delete_entry(self.text, section, id_)
        if section == "gauges":
            self.unfinished.pop(id_, None)
            self.markings.pop(id_, None)

    def stage(self, stem: str, suffix: str, content: bytes) -> str:
        """Keep a new file until the draft is saved, and return its name, which is unused."""
        name = unused_name(self.folder, stem, suffix, self.named_files())
        (self.scratch / name).write_bytes(content)
        self.staged.add(name)
        return name

    def named_files(self) -> set[str]:
        """Return the names of the files that the draft refers to."""
        return {table[key] for table, key in _find_file_keys(self.data)}

    def locate(self, name: str) -> Path:
        """Return where a file that the draft names is now."""
        return self.scratch / name if name in self.staged else self.folder / Path(name).expanduser()

    def is_file(self, name: str) -> bool:
        """Tell whether a name, which may be any text, is that of a file."""
        try:
            return self.locate(name).is_file()
        except (OSError, ValueError, RuntimeError):
            return False

    def error_text(self, error: Exception) -> str:
        """Return an error's message without the scratch folder, which means nothing to a reader."""
        return re.sub(rf"{re.escape(str(self.scratch))}/(upload-\w+/\d+/)?", "", str(error))


def unused_name(folder: Path, stem: str, suffix: str, taken: Container[str] = ()) -> str:
    """Return the first of `stem`, `stem-2`, ... with `suffix` that is not taken or in `folder`.

    A broken link counts as a file, since writing would follow it.
    """
    names = (f"{stem}{suffix}" if n == 1 else f"{stem}-{n}{suffix}" for n in count(1))
    return next(one for one in names if one not in taken and not os.path.lexists(folder / one))


def is_port_free(port: int) -> bool:
    """Tell whether this user could serve pages on a port. Nothing is listened to."""
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            sock.bind(("", port))
        except OSError:
            return False
    return True


def find_free_port() -> int:
    """Return the usual port of a station's page, or the next free one but the set-up's own."""
    usual = Web().port
    return next(filter(is_port_free, (*range(usual, 8090), *range(8091, 8200))), usual)


def _find_file_keys(value: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each table and key, at any depth, whose value is a file's name."""
    if isinstance(value, dict):
        yield from ((value, key) for key in _FILE_KEYS if isinstance(value.get(key), str))
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _find_file_keys(part)


def _check_shape(data: dict[str, Any], path: Path) -> None:
    """Refuse a file whose entries the pages could not tell apart. It may be unfinished."""
    advice = f"mend it by hand; `floodeye check --config {path}` lists what is wrong"
    for section in ("station", "schedule", "mqtt", "web", "remote"):
        if not isinstance(data.get(section, {}), dict):
            raise ConfigError(f"{path}: {section} must be a section [{section}]; {advice}")
    for section in ("cameras", "gauges", "alarms", *TARGET_SECTIONS):
        entries = data.get(section, [])
        are_tables = isinstance(entries, list) and all(isinstance(one, dict) for one in entries)
        ids = [one.get("id") for one in entries] if are_tables else [None]
        if not all(isinstance(id_, str) for id_ in ids) or len(set(ids)) < len(ids):
            raise ConfigError(f"{path}: each [[{section}]] needs an id of its own; {advice}")
