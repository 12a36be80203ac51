"""`floodeye remote show`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.remote.options import Target, Trust
from floodeye.cli.remote.terminal import say, with_reason
from floodeye.errors import FloodeyeError
from floodeye.readings import utc_text

if TYPE_CHECKING:
    from floodeye.remote.sending.standing import Standing


def show(
    target: Target,
    trust: Trust = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the overlay last sent to a station, and what the station made of it."""
    from floodeye.remote.sending.standing import is_online, survey

    trusted = target.trusted(trust)
    with target.line() as line:
        standing, online = survey(line, trusted), is_online(line)
    if not line.heard:
        raise FloodeyeError(f"The broker shows this user nothing of {target.station}; check the id")
    if as_json:
        sent = standing.sent and standing.sent.model_dump(mode="json", exclude={"attachments"})
        state = standing.state and standing.state.payload()
        print(json.dumps({"online": online, "state": state, "set": sent, "doubt": standing.doubt}))
        return
    say(f"{target.station} is {'online' if online else 'offline'}.")
    for text in (*_state_lines(standing), *_overlay_lines(standing)):
        say(text)


def _state_lines(standing: "Standing") -> Iterator[str]:
    from floodeye.remote.sending.difference import reported

    if (state := standing.state) is None:
        yield "It has not reported on its configuration; is a key trusted in its own file?"
        return
    yield f"It runs revision {state.running_revision}:"
    yield from (f"  {key} = {value}" for key, value in reported(state.config).items())
    if state.outcome != "none":
        outcome = f"Last outcome, at {utc_text(state.time)}: {state.outcome.replace('_', ' ')}"
        yield with_reason(outcome, state.reason)


def _overlay_lines(standing: "Standing") -> Iterator[str]:
    from floodeye.remote.sending.difference import settings

    if standing.doubt:
        advice = " If that is a colleague's, use --trust." if standing.stranger else ""
        yield f"The retained config/set is not shown ({standing.doubt}).{advice}"
    elif (sent := standing.sent) is None:
        yield "No overlay is retained."
    else:
        outcome = (standing.outcome or "not yet answered").replace("_", " ")
        yield f"Revision {sent.revision}, sent by {sent.by} at {utc_text(sent.time)} ({outcome}):"
        lines = [f"  {key} = {value}" for key, value in settings(sent.overlay).items()]
        yield from lines or ["  (empty: the station's own file)"]
