"""Try the data folder and the clock."""

import os
import shutil
import tempfile
from pathlib import Path

from floodeye.config.model import Config
from floodeye.config.storage import MB
from floodeye.doctor.findings import Finding
from floodeye.readings import utc_text
from floodeye.station.clock import clock_health, last_written

LEAST_FREE_MB = 50


def try_disk(config: Config) -> Finding:
    data_dir = config.station.data_dir
    try:
        _try_writing(data_dir)
        free_mb = shutil.disk_usage(_nearest(data_dir)).free / MB
    except OSError as error:
        fix = (
            "Run this as the station's user, and give that user [station] data_dir. "
            "Free some space if the disk is full; replace a card that has turned read-only."
        )
        seen = f"cannot write in {data_dir}: {error.strerror}"
        return Finding("FAIL", "disk", seen, fix)
    seen = f"{data_dir} is writable, with {free_mb:.0f} MB free"
    if free_mb < LEAST_FREE_MB:
        return Finding("FAIL", "disk", seen, "Free some space, or move [station] data_dir.")
    if free_mb + _used_mb(data_dir) < config.storage.quota_mb:
        fix = "The disk would fill before the quota does. Lower [storage] quota_mb."
        return Finding("warn", "disk", seen, fix)
    return Finding("ok", "disk", seen)


def try_clock(config: Config) -> Finding:
    clock = clock_health(last_written(config.station.data_dir))
    seen = utc_text(clock.time)
    fix = "Run `timedatectl set-ntp true` and allow NTP (UDP 123), or fit a real-time clock."
    if clock.fault:
        seen += f"; {clock.fault}"
        return Finding("warn" if clock.plausible else "FAIL", "clock", seen, fix)
    if clock.synchronised:
        return Finding("ok", "clock", f"{seen}, synchronised")
    if clock.chip_agrees:
        return Finding("ok", "clock", f"{seen}, as the real-time clock has it")
    return Finding("warn", "clock", f"{seen}; not known to be synchronised", "See `timedatectl`.")


def _try_writing(data_dir: Path) -> None:
    with tempfile.TemporaryFile(dir=_nearest(data_dir), buffering=0) as file:
        file.write(bytes(4096))
        os.fsync(file.fileno())
    # Only asked, never opened: a run as root may have left files that the station cannot write.
    for path in data_dir.glob("floodeye.db*"):
        if not os.access(path, os.W_OK) and path.exists():
            raise PermissionError(0, f"{path.name} is read-only for this user")


def _nearest(folder: Path) -> Path:
    """The folder, or where it would be made. Made now, it might get the wrong owner."""
    return next(path for path in (folder, *folder.parents) if path.exists())


def _used_mb(folder: Path) -> float:
    total = 0
    for path in folder.rglob("*"):
        try:
            total += path.lstat().st_size
        except OSError:
            continue  # the running station has just dropped it
    return total / MB
