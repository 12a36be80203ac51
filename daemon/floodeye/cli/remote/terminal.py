"""Print what came over the network, so that it cannot steer the terminal or forge a line."""

import sys
from typing import NoReturn

import typer

UNANSWERED = 3
_LONGEST = 4000


def plain(text: str) -> str:
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:_LONGEST])
    return shown + ("..." if len(text) > _LONGEST else "")


def say(text: str) -> None:
    print(plain(text), flush=True)


def note(text: str) -> None:
    print(plain(text), file=sys.stderr)


def end(text: str, status: int) -> NoReturn:
    say(text)
    raise typer.Exit(status)


def with_reason(text: str, reason: str | None) -> str:
    return f"{text}: {' '.join(reason.split())}" if reason else text
