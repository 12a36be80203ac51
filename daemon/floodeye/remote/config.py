"""The configuration in force: the station's own file under the overlay that it has accepted.

The overlay and its attachments are files in `data_dir/remote`, so they outlast a lost database.
Every station loads this module, so it must not import cryptography.
"""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict

from floodeye.config.cameras import Camera
from floodeye.config.errors import make_config_error
from floodeye.config.gauges import Gauge, Rig
from floodeye.config.load import parse_config, read_station_file
from floodeye.config.model import Config
from floodeye.errors import ConfigError
from floodeye.files import write_durably
from floodeye.remote.overlay import Table, localise, login_problems, merge
from floodeye.store.database import Facts

log = logging.getLogger(__name__)

Outcome = Literal["none", "applying", "applied", "refused", "rolled_back"]
_Record = TypeVar("_Record", bound="StoredRecord")

# A reference image and the pixels given in it hold only together, or the level would be wrong.
_VIEW_SECTIONS = ("cameras", "gauges", "rigs", "combined")
# What the outline shows, so that a new key stays private until it is added here.
_CAMERA_KEYS = {"id", "time_format", "resolution", "burst_frames", "burst_fps"}
_CAMERA_KEYS |= {"warmup_s", "timeout_s"}
_SURFACE_KEYS = {"kind", "marks", "points", "bank_bearing_deg", "max_gap_m"}
_RIG_KEYS = {"id", "cameras", "usual_level_m", "level_s", "record_s", "fps", "tolerance_s"}
_RIG_KEYS |= {"offset_s", "reach_m", "cell_m", "exclusions"}
_MAX_POINTS = 50  # `config/state` is sent on every connection, perhaps over a metered link


@dataclass(frozen=True)
class StationFile:
    """A station file as it was when read. Later edits count only once it is read again."""

    path: Path
    data: dict[str, Any]
    config: Config
    daemon: bool

    @classmethod
    def read(cls, path: Path, daemon: bool = False) -> Self:
        """Read and validate a station file; with `daemon`, as `floodeye run` needs it."""
        data = read_station_file(path)
        return cls(path, data, parse_config(data, path.absolute().parent, daemon, path), daemon)

    def with_overlay(self, overlay: Table) -> Config:
        """Return the configuration with `overlay` applied, if a key is trusted. Or ConfigError."""
        if not overlay or not self.config.remote.trusted_keys:
            return self.config
        if self.config.mqtt is None:  # an overlay must not bring back a broker that was removed
            overlay = {key: part for key, part in overlay.items() if key != "mqtt"}
        origin = f"{self.path.name} with the remote overlay"
        data = merge(
            self.data, localise(overlay, _attachments_folder(self.config.station.data_dir))
        )
        config = parse_config(data, self.path.absolute().parent, self.daemon, origin)
        if problems := list(login_problems(self.config, config)):
            raise make_config_error(origin, problems)
        return config

    def fallbacks(self, overlay: Table) -> Iterator[Config]:
        """Yield configurations for an overlay that no longer fits: most of it, less, then none."""
        yield self._apply_what_fits(overlay)
        yield self._apply_what_fits(
            {key: part for key, part in overlay.items() if key not in _VIEW_SECTIONS}
        )
        yield self.config

    def _apply_what_fits(self, overlay: Table) -> Config:
        kept: Table = {}
        parts = _split_overlay(overlay)
        # Twice: an alarm may need a new gauge, and a gauge can leave only after its alarms.
        for part in 2 * parts:
            alarms = [one for one in kept.get("alarms", []) if one not in part.get("alarms", [])]
            wider = kept | part | {"alarms": alarms + part.get("alarms", [])}
            with suppress(ConfigError):
                self.with_overlay(wider)
                kept = wider
        return self.with_overlay(kept)


def load_effective_config(path: Path, daemon: bool = False) -> Config:
    """Return the configuration that the station at `path` runs on. Raises ConfigError."""
    file = StationFile.read(path, daemon)
    if not file.config.remote.trusted_keys:
        return file.config
    overlay = overlay_record_file(file.config.station.data_dir).read().overlay
    try:
        return file.with_overlay(overlay)
    except ConfigError:
        return next(file.fallbacks(overlay))


def _split_overlay(overlay: Table) -> list[Table]:
    """Split an overlay into the smallest parts that may be applied or dropped alone."""
    sections = [
        {key: part} for key, part in overlay.items() if key not in (*_VIEW_SECTIONS, "alarms")
    ]
    view = {key: overlay[key] for key in _VIEW_SECTIONS if key in overlay}
    return [*sections, view, *({"alarms": [alarm]} for alarm in overlay.get("alarms", []))]


class StoredRecord(BaseModel):
    """The base of the JSON files in `data_dir/remote`."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


class OverlayRecord(StoredRecord):
    """The newest revision and its outcome, and the overlay that has proved itself."""

    revision: int = 0
    digest: str | None = None
    outcome: Outcome = "none"
    reason: str | None = None
    by: str | None = None
    running_revision: int = 0
    overlay: dict[str, Any] = {}


class RecordFile(Generic[_Record]):
    """One record in a file. A copy in `facts` stands in if the file is damaged."""

    def __init__(self, path: Path, model: type[_Record], facts: Facts | None = None) -> None:
        self._path, self._model, self._facts = path, model, facts
        self._key = f"remote.{path.stem}"

    def read(self) -> _Record:
        """Return the stored record, or the default one if none can be read."""
        try:
            return self._model.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return self._model()
        except (OSError, ValueError):
            log.error("%s is damaged, or from a newer floodeye, and is not used", self._path)
        with suppress(ValueError):
            if self._facts:
                return self._model.model_validate_json(self._facts.get(self._key, ""))
        return self._model()

    def write(self, record: _Record) -> None:
        """Store the record. Raises FloodeyeError if it would not outlast a power cut."""
        text = record.model_dump_json()
        write_durably(self._path, text.encode())
        if self._facts:
            self._facts.set(self._key, text)


def overlay_record_file(data_dir: Path, facts: Facts | None = None) -> RecordFile[OverlayRecord]:
    """Return the file that holds the station's overlay and its revisions."""
    return RecordFile(data_dir / "remote" / "config.json", OverlayRecord, facts)


def store_attachments(data_dir: Path, files: Mapping[str, bytes]) -> None:
    """Store an overlay's attachments durably. Raises FloodeyeError."""
    for name, content in files.items():
        write_durably(_attachments_folder(data_dir) / name, content)


def remove_attachments(data_dir: Path, but: Collection[str]) -> None:
    """Delete the stored attachments, except those named in `but`."""
    with suppress(OSError):  # what is left goes with the next change
        for path in _attachments_folder(data_dir).iterdir():
            if path.name not in but:
                path.unlink()


def _attachments_folder(data_dir: Path) -> Path:
    return data_dir / "remote" / "files"


def outline_config(
    config: Config, ranges_m: Mapping[str, tuple[float, float]] | None = None
) -> dict[str, Any]:
    """Return the configuration as it may be published: no login, no path, of bounded size.

    `ranges_m` holds the lowest and highest level that each gauge sees.
    """
    assert config.mqtt is not None
    whole = config.model_dump(
        mode="json",
        include={"schedule", "alarms", "combined"},
        exclude={"combined": {"__all__": {"basin", "rating"}}},  # local paths
        exclude_none=True,
    )
    if ranges_m:
        whole["ranges_m"] = {id_: [round(x, 3) for x in ends] for id_, ends in ranges_m.items()}
    if config.rigs:
        whole["rigs"] = [_outline_rig(rig) for rig in config.rigs]
    return whole | {
        "mqtt": {"url": config.mqtt.url, "backlog_per_s": config.mqtt.backlog_per_s},
        "cameras": [_outline_camera(camera) for camera in config.cameras],
        "gauges": [_outline_gauge(gauge) for gauge in config.gauges],
    }


def _outline_camera(camera: Camera) -> dict[str, Any]:
    names = {"source": camera.label}
    if camera.reference:
        names["reference"] = camera.reference.name
    if camera.calibration:
        names["calibration"] = camera.calibration.name
    if camera.exclusions:
        names["exclusions"] = f"{sum(map(len, camera.exclusions))} points"
    fields = camera.model_dump(mode="json", include=_CAMERA_KEYS, exclude_none=True)
    return fields | names | camera.model_dump(include={"learn"}, exclude_defaults=True)


def _outline_rig(rig: Rig) -> dict[str, Any]:
    fields = rig.model_dump(mode="json", include=_RIG_KEYS, exclude_none=True)
    if (corners := sum(map(len, rig.exclusions))) > _MAX_POINTS:
        fields["exclusions"] = f"{corners} points"
    return fields | {"calibrations": [path.name for path in rig.calibrations]}


def _outline_gauge(gauge: Gauge) -> dict[str, Any]:
    shown = {"id", "camera", "region", "reference_level_m", "method"}
    fields = _shorten_lists(gauge.model_dump(mode="json", include=shown, exclude_defaults=True))
    if flow := gauge.flow:
        fields["flow"] = {"enabled": flow.enabled, "alpha": flow.alpha}
        if flow.section:
            fields["flow"]["section"] = _outline_surface(flow.section)
    return fields | {"surface": _outline_surface(gauge.surface)}


def _outline_surface(surface: BaseModel) -> dict[str, Any]:
    return _shorten_lists(surface.model_dump(mode="json", include=_SURFACE_KEYS, exclude_none=True))


def _shorten_lists(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: f"{len(value)} points"
        if isinstance(value, list) and len(value) > _MAX_POINTS
        else value
        for key, value in table.items()
    }
