"""What a trial found."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """`fix` is empty where nothing is wrong, or where `seen` already says how to mend it."""

    verdict: Literal["ok", "warn", "FAIL"]
    part: str
    seen: str
    fix: str = ""

    def __str__(self) -> str:
        lines = [f"{self.verdict:<5} {self.part}: {self.seen}", *filter(None, [self.fix])]
        return "\n      ".join(map(_printable, lines))


def _printable(text: str) -> str:
    """A camera's reply or a file's name must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
