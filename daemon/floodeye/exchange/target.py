"""Write an export whole, or not at all."""

import os
from collections.abc import Iterable
from pathlib import Path

from floodeye.errors import FloodeyeError, UsageError


def check_replaceable(path: Path, signature: str) -> None:
    """A slip of the hand must not cost a field record, the station file or the database."""
    if path.is_dir():
        raise UsageError(f"--out: {path} is a folder; name a file")
    if not path.absolute().parent.is_dir():
        raise UsageError(f"--out: there is no folder {path.parent}; make it first")
    if path.exists() and not path.is_file():
        raise UsageError(f"--out: {path} is not a plain file; leave out --out to use stdout")
    if path.exists() and path.stat().st_size and signature.encode() not in _head(path):
        raise UsageError(
            f"--out: {path} exists and is not an export in this format; remove it or name another"
        )


def write_whole(path: Path, pieces: Iterable[str]) -> None:
    """A program that watches the folder sees the old file, or all of the new one."""
    target = path.resolve()
    draft = target.with_name(f".floodeye-{os.urandom(6).hex()}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise FloodeyeError(f"Cannot write {path}: {error.strerror}. It is unchanged.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)
