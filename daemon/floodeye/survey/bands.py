"""Which band is which: as the user says, or as the file does. Never from their count."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from floodeye.errors import UsageError

log = logging.getLogger(__name__)

_SPELLINGS = {
    "coastal": "coastalblue coastalaerosol aerosol",
    "blue": "b",
    "green": "g",
    "red": "r",
    "rededge": "re",
    "nir": "n nearinfrared nearir",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_SKIPPED = ("", "skip")


def band_name(text: str) -> str:
    """`Near-Infrared`, `NIR` and `n` are all `nir`. Other names stand as they are."""
    word = re.sub(r"[\W_]", "", text.casefold())
    return _NAMES.get(word, word)


def name_bands(
    path: Path, given: str | None, described: Sequence[str | None], has_alpha: bool = False
) -> dict[str, int]:
    """Band numbers, from 1, by name. Empty where neither the user nor the file names them."""
    in_file = [band_name(text or "") for text in described]
    if given is None:
        named = [name for name in in_file if name not in _SKIPPED]
        if len(set(named)) < len(named):
            return {}
        if named:
            log.info(
                "%s: bands are %s, as the file says", path, ",".join(n or "-" for n in in_file)
            )
        return _numbered(path, in_file)
    names = [band_name(word) for word in re.split(r"\s*[,;]\s*|\s+", given.strip())]
    if len(names) not in (len(described), len(described) - has_alpha):
        raise UsageError(
            f"--bands: names {len(names)} bands and {path} has {len(described)}; name each in "
            "the file's order, with - for one to leave out, as in blue,green,-,nir"
        )
    for number, (ours, theirs) in enumerate(zip(names, in_file, strict=False), 1):
        if ours != theirs and {ours, theirs} <= set(_SPELLINGS):
            log.warning("%s calls band %d %s; taken as %s, by --bands", path, number, theirs, ours)
    return _numbered(path, names)


def _numbered(path: Path, names: Sequence[str]) -> dict[str, int]:
    for name in names:
        if name not in _SKIPPED and names.count(name) > 1:
            raise UsageError(f"--bands: {name} is named twice; name each band of {path} once")
    return {name: number for number, name in enumerate(names, 1) if name not in _SKIPPED}
