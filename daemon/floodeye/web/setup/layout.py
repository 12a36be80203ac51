"""Put what an edit added where a person would have typed it."""

import re
from difflib import SequenceMatcher

_CROWDED_TABLE = re.compile(r"(?m)^([^#\n].*\n)(?=\[\[?[a-z_.]+\]\]?\n)")


def tidied(before: str, after: str) -> str:
    """tomlkit adds below a table's last comments, which are about the next table.

    A key under `# [storage]` would join that section on the day it is uncommented.
    """
    old, new, lines = before.split("\n"), after.split("\n"), list[str]()
    for change, _, _, start, end in SequenceMatcher(None, old, new).get_opcodes():
        added = "\n".join(new[start:end]).strip("\n")
        if change == "insert" and added[:1].strip() and (gap := _gap(lines)) is not None:
            lines[gap:gap] = [""] * added.startswith("[") + added.split("\n")
        else:
            lines += new[start:end]
    text = "\n".join(lines)
    return _CROWDED_TABLE.sub(r"\1\n", text) if text.count("\n[") > before.count("\n[") else text


def _gap(lines: list[str]) -> int | None:
    """The blank line that sets the last comments apart from the keys above them."""
    start = len(lines)
    while start and lines[start - 1].strip()[:1] in ("", "#"):
        start -= 1
    gap = next((index for index in range(start, len(lines)) if not lines[index].strip()), None)
    return gap if start and gap is not None and any(lines[gap:]) else None
