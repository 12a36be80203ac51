"""A station file being edited. Nothing reaches its folder until it is saved."""

import re
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from floodeye.config.load import LIMIT_BYTES
from floodeye.config.model import Config
from floodeye.config.parse import parse_config
from floodeye.config.syntax import parse_toml
from floodeye.errors import ConfigError, UsageError
from floodeye.textfiles import read_text
from floodeye.web.setup.editing import entry
from floodeye.web.setup.layout import tidied

NEW_FILE = """\
# A floodeye station. Edit it by hand or with `floodeye setup`; comments are kept.
# Paths are relative to this file. Pixels are [x, y] in the reference picture, from its top left.
# After an edit by hand: floodeye check --config FILE

[station]
id = "station" # names the MQTT topics
timezone = "UTC" # of the camera's clock

[schedule]
every_s = 300 # seconds between measurements
"""
LISTS = ("cameras", "gauges", "alarms")
_FILE_KEYS = ("reference", "calibration", "password_file", "ca_file", "file")


class Draft:
    """New files wait in `scratch`, under the names that they will have beside the station file.

    `unsettled` holds, by gauge, why its marking cannot be saved yet, and `markings` what was
    last drawn. `stale_poses` are the cameras whose view has changed since their pose was fitted.
    """

    def __init__(self, path: Path, scratch: Path) -> None:
        self.path, self.folder, self.scratch = path.absolute(), path.absolute().parent, scratch
        self.reload()

    def reload(self) -> None:
        """Forget every change, and start from the file as it is now."""
        exists = self.path.exists()
        text = read_text(self.path, LIMIT_BYTES) if exists else NEW_FILE
        _check_shape(parse_toml(text, self.path), self.path)
        self.on_disk = self.path.read_bytes() if exists else None
        self.text = self.saved_text = text
        self.staged: set[str] = set()
        self.unsettled: dict[str, str] = {}
        self.markings: dict[str, dict[str, Any]] = {}
        self.stale_poses: set[str] = set()
        self.outdate_pages()

    def outdate_pages(self) -> None:
        """A page left open holds pixels of a picture that may no longer be the reference."""
        self.edition = secrets.token_hex(8)

    @property
    def data(self) -> dict[str, Any]:
        return tomllib.loads(self.text)

    @property
    def changed(self) -> bool:
        return self.text != self.saved_text

    def ids(self, section: str) -> list[str]:
        return [one["id"] for one in self.data.get(section, [])]

    def entry(self, section: str, id_: str) -> dict[str, Any]:
        if (found := entry(self.data, section, id_)) is None:
            raise UsageError(f"There is no '{id_[:64]}' among the {section}; load the page again")
        return dict(found)

    def gauges_of(self, camera_id: str) -> list[str]:
        return [one["id"] for one in self.data.get("gauges", []) if one.get("camera") == camera_id]

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Undo the block's edits unless it ends well."""
        before, done = self.text, False
        try:
            yield
            done = True
        finally:
            if not done:
                self.text = before

    @contextmanager
    def editing(self) -> Iterator[Any]:
        try:
            document = tomlkit.parse(self.text)
            yield document
            text = tidied(self.text, tomlkit.dumps(document))
            tomllib.loads(text)
        except (TOMLKitError, tomllib.TOMLDecodeError):
            raise UsageError(f"The layout of {self.path.name} needs this edit by hand") from None
        self.text = text

    def stage(self, stem: str, suffix: str, content: bytes) -> str:
        """Keep a new file, under a name that replaces no other."""
        names = (f"{stem}{f'-{n}' * (n > 1)}{suffix}" for n in count(1))
        used = self.files()
        name = next(one for one in names if one not in used and not (self.folder / one).exists())
        (self.scratch / name).write_bytes(content)
        self.staged.add(name)
        return name

    def files(self) -> set[str]:
        """The files that the draft names."""
        return {table[key] for table, key in _file_places(self.data)}

    def locate(self, name: str) -> Path:
        return self.scratch / name if name in self.staged else self.folder / Path(name).expanduser()

    def plain(self, error: Exception) -> str:
        """The message, without the scratch folder, which means nothing to the reader."""
        return re.sub(rf"{re.escape(str(self.scratch))}/(upload-\w+/\d+/)?", "", str(error))

    def config(self, **sections: Any) -> Config:
        """The whole draft; or only these sections, so that a fault elsewhere hinders no step."""
        data = self.data
        if sections:
            data = {"station": data.get("station"), "cameras": [], "gauges": []} | sections
        for table, key in _file_places(data):
            if table[key] in self.staged:
                table[key] = str(self.scratch / table[key])
        return parse_config(data, self.folder, origin="The set-up")


def _file_places(value: Any) -> Iterator[tuple[dict[str, Any], str]]:
    if isinstance(value, dict):
        yield from ((value, key) for key in _FILE_KEYS if isinstance(value.get(key), str))
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _file_places(part)


def _check_shape(data: dict[str, Any], path: Path) -> None:
    """A file may be unfinished, but the pages must be able to tell its entries apart."""
    advice = f"mend it by hand; `floodeye check --config {path}` lists what is wrong"
    for section in ("station", "schedule", "mqtt"):
        if not isinstance(data.get(section, {}), dict):
            raise ConfigError(f"{path}: {section} must be a section [{section}]; {advice}")
    for section in LISTS:
        entries = data.get(section, [])
        tables = isinstance(entries, list) and all(isinstance(one, dict) for one in entries)
        ids = [one.get("id") for one in entries] if tables else [None]
        if not all(isinstance(id_, str) for id_ in ids) or len(set(ids)) < len(ids):
            raise ConfigError(f"{path}: each [[{section}]] needs an id of its own; {advice}")
