"""The file of `measure --resume`: the results of every burst that has been measured."""

import hashlib
import json
import logging
import sqlite3
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from floodeye.archive.measure import Batches, Plan, Result, Task
from floodeye.config.base import Section
from floodeye.config.model import Config
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import file_sha256
from floodeye.payloads import encode_reading
from floodeye.readings import Reading

log = logging.getLogger(__name__)

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"FEpr")
_TABLES = f"""
    BEGIN;
    CREATE TABLE run (identity TEXT NOT NULL);
    CREATE TABLE results (
        burst BLOB NOT NULL, reading TEXT NOT NULL, fingerprint BLOB NOT NULL, overlay BLOB
    );
    CREATE INDEX results_by_burst ON results (burst);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
"""

# These count only where they are set, so that a progress file of an earlier release still fits.
_LATER_DEFAULTS = {
    "certificate_sha256": None,
    "legacy_tls": False,
    "further_references": (),
    "exclusions": (),
    "learn": True,
    "method": "default",
    "flow": None,
}


def settings_digest(config: Config) -> str:
    """Return a digest of the settings that decide what a burst reads.

    Files count by their content. Alarms, ratings, combining and the broker do not count.
    """
    facts = {
        "version": "0.1.0",  # of the release that defined this digest
        "station": config.station.id,
        "cameras": [_dump_section(camera, "source") for camera in config.cameras],
        "gauges": [_dump_section(gauge, "basin", "rating") for gauge in config.gauges],
    }
    return hashlib.sha256(json.dumps(facts, default=_encode_setting).encode()).hexdigest()


def _dump_section(section: Section, *unused: str) -> dict[str, object]:
    fields = section.model_dump(exclude=set(unused))
    return {
        key: value for key, value in fields.items() if (key, value) not in _LATER_DEFAULTS.items()
    }


def _encode_setting(value: object) -> str:
    if not isinstance(value, Path):
        return str(value)
    try:
        return file_sha256(value)
    except OSError:
        return "unreadable"


class ProgressFile:
    """The results so far, in SQLite: a burst is in it wholly or not at all, however a run ends.

    `identity` names the run's settings. A file that was begun with others raises `UsageError`.
    """

    def __init__(self, path: Path, identity: str) -> None:
        self._path = path
        with self._explain_errors(UsageError):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path.absolute(), timeout=0)
            try:
                self._open(identity)
            except (sqlite3.Error, UsageError):
                self._db.close()
                raise

    def resume(self, plan: Plan, measure: Callable[[Iterable[Task]], Batches]) -> Batches:
        """Yield the results of every task in turn, measuring only those not in the file."""
        with closing(measure(task for task in plan if not self._load(task))) as fresh:
            for task in plan:
                yield self._load(task) or self._save(task, next(fresh))

    def close(self) -> None:
        with self._explain_errors():
            self._db.close()

    def _open(self, identity: str) -> None:
        # Keeps a second run out, and lets WAL work on a network share.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if self._query_value("SELECT count(*) FROM sqlite_master"):
            self._check(identity)
        else:
            self._db.executescript(_TABLES)
            self._db.execute("INSERT INTO run VALUES (?)", (identity,))
            self._db.commit()
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        self._db.executescript("PRAGMA cache_size = -1000; BEGIN IMMEDIATE; COMMIT;")

    def _check(self, identity: str) -> None:
        if self._query_value("PRAGMA application_id") != _APPLICATION_ID:
            raise UsageError(f"--resume: {self._path} is not a progress file; name another")
        if self._query_value("PRAGMA user_version") != FORMAT:
            raise UsageError(
                f"--resume: {self._path} is from another version of floodeye; "
                "remove it to start afresh"
            )
        if self._query_value("SELECT identity FROM run") != identity:
            raise UsageError(
                f"--resume: the cameras, the gauges, their files or --overlays "
                f"have changed since {self._path} was begun; undo that, or remove it to restart"
            )
        log.info("resuming from %s", self._path)

    def _query_value(self, sql: str) -> object:
        return self._db.execute(sql).fetchone()[0]

    def _load(self, task: Task) -> list[Result]:
        with self._explain_errors():
            rows = self._db.execute(
                "SELECT reading, overlay, fingerprint FROM results WHERE burst = ? ORDER BY rowid",
                (_task_key(task),),
            ).fetchall()
        return [_from_row(task, *row) for row in rows]

    def _save(self, task: Task, batch: list[Result]) -> list[Result]:
        """Store and return results. An unreadable burst is left out: its disk may come back."""
        if not any("unreadable" in one.reading.reasons for one in batch):
            rows = [(_task_key(task), *_to_row(result)) for result in batch]
            with self._explain_errors(), self._db:
                self._db.executemany("INSERT INTO results VALUES (?, ?, ?, ?)", rows)
        return batch

    @contextmanager
    def _explain_errors(self, kind: type[FloodeyeError] = FloodeyeError) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise kind(
                f"--resume: cannot use {self._path}: {error}. Name a new file, or a progress "
                "file that no other run is using, on a disk with free space"
            ) from error


def _task_key(task: Task) -> bytes:
    """Identify a burst. One that has gained a file, or whose file has changed, is another."""
    facts = task.camera_id, task.files.time.isoformat(), [*map(str, task.files.paths)], task.stamps
    return hashlib.sha256(json.dumps(facts).encode()).digest()[:16]


def _to_row(result: Result) -> tuple[str, bytes, bytes | None]:
    fingerprint = struct.pack(f"<{len(result.fingerprint)}I", *result.fingerprint)
    return json.dumps(encode_reading(result.reading)), fingerprint, result.overlay_jpeg


def _from_row(task: Task, payload: str, overlay_jpeg: bytes | None, fingerprint: bytes) -> Result:
    time = task.files.time.isoformat()  # a payload's time has lost its fraction of a second
    reading = Reading.from_payload(json.loads(payload) | {"time": time})
    return Result(reading, overlay_jpeg, struct.unpack(f"<{len(fingerprint) // 4}I", fingerprint))
