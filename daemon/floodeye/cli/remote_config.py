"""`floodeye remote push`, `rollback` and `show`: a station's overlay."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.remote_common import (
    EXIT_UNANSWERED,
    RemoteTarget,
    Trust,
    Wait,
    finish,
    print_note,
    print_result,
    with_reason,
)
from floodeye.errors import FloodeyeError, UsageError
from floodeye.readings import utc_text

if TYPE_CHECKING:
    from floodeye.remote.client import RemoteSession
    from floodeye.remote.draft import OverlayDraft
    from floodeye.remote.push import Push, RetainedConfig

PUSH_WAIT_S = 300.0

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask at a terminal.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the difference; send nothing.")]
Force = Annotated[bool, typer.Option("--force", help="Replace, unseen, an unknown key's overlay.")]
OutOfRange = Annotated[
    bool, typer.Option("--allow-out-of-range", help="Send a threshold that its gauge cannot see.")
]


def push(
    target: RemoteTarget,
    overlay: Annotated[
        Path, typer.Argument(help="TOML: all that differs from the station's file.")
    ],
    yes: Yes = False,
    dry_run: DryRun = False,
    wait: Wait = PUSH_WAIT_S,
    trust: Trust = None,
    force: Force = False,
    allow_out_of_range: OutOfRange = False,
) -> None:
    """Replace a station's overlay: show the difference, send it and wait for the outcome."""
    from floodeye.remote.draft import read_draft

    draft = read_draft(overlay)
    if not draft.overlay:  # more likely a failed save than a wish
        raise UsageError(f"{overlay} is empty; to drop the overlay, use `rollback --to-local`")
    change = _preview_push(target, trust, force, draft, checks_ranges=not allow_out_of_range)
    if not dry_run:
        _confirm_and_send(target, change, yes, wait)


def rollback(
    target: RemoteTarget,
    to_local: Annotated[
        bool, typer.Option("--to-local", help="Drop the overlay: run the station's own file.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    wait: Wait = PUSH_WAIT_S,
    trust: Trust = None,
    force: Force = False,
) -> None:
    """Go back to the overlay before the last push, as a new revision."""
    from floodeye.remote.draft import OverlayDraft

    change = _preview_push(target, trust, force, OverlayDraft() if to_local else None)
    if not dry_run:
        _confirm_and_send(target, change, yes, wait)


def show(
    target: RemoteTarget,
    trust: Trust = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the overlay last sent to a station, and what the station made of it."""
    from floodeye.remote.push import fetch_retained

    trusted = target.trusted_keys(trust)
    with target.connect() as session:
        retained, online = fetch_retained(session, trusted), session.is_online
    if not session.received:
        raise FloodeyeError(f"The broker shows this user nothing of {target.station}; check the id")
    if as_json:
        sent = retained.sent and retained.sent.model_dump(mode="json", exclude={"attachments"})
        state = retained.state and retained.state.payload()
        print(json.dumps({"online": online, "state": state, "set": sent, "doubt": retained.doubt}))
        return
    print_result(f"{target.station} is {'online' if online else 'offline'}.")
    for text in (*_state_lines(retained), *_overlay_lines(retained)):
        print_result(text)
    if retained.missing_key and target.trusted_keys(None):
        print_note(retained.missing_key)


def _preview_push(
    target: RemoteTarget,
    trust: Trust,
    force: bool,
    draft: "OverlayDraft | None",
    checks_ranges: bool = False,
) -> "Push":
    """Sign `draft`, or without one the previous overlay, and print what it would change.

    The connection is closed first, so that none is held while the operator decides.
    """
    from floodeye.remote.draft import OutOfRangeError, check_ranges, describe_changes
    from floodeye.remote.push import fetch_retained, prepare_push

    signer, trusted = target.signer(), target.trusted_keys(trust)
    with target.connect() as session:
        retained = fetch_retained(session, trusted)
    _check_retained(retained, force)
    draft = draft or retained.previous
    if draft is None:
        raise FloodeyeError("No earlier overlay is known. Push its file, or use --to-local")
    change, current = prepare_push(draft, retained, signer, target.station), retained.current
    print_result(f"Revision {change.revision} for {target.station}:")
    changes = describe_changes(current.overlay if current else {}, draft.overlay, retained.running)
    for text in changes or ["(no change)" if current else "(empty: the station's own file)"]:
        print_result(f"  {text}")
    try:
        check_ranges(draft.overlay if checks_ranges else {}, retained.running)
    except OutOfRangeError as error:
        raise UsageError(f"{error}; if it is meant, add --allow-out-of-range") from None
    if current is None:
        print_note("The overlay in force is not known here; whatever else it sets will be dropped.")
    elif not change.keeps_previous:
        print_note(
            "The old pictures do not fit beside the new: to go back, push the old file again."
        )
    return change


def _check_retained(retained: "RetainedConfig", force: bool) -> None:
    if retained.missing_key:
        print_note(retained.missing_key)
    if retained.unknown_key and not force:
        raise FloodeyeError(
            f"The present overlay is signed by {retained.unknown_key}. If that is a colleague's "
            "key, give it with --trust; --force replaces the overlay unseen"
        )
    if retained.doubt:
        print_note(f"Ignoring the retained config/set ({retained.doubt}).")


def _confirm_and_send(target: RemoteTarget, change: "Push", yes: bool, wait_s: float) -> None:
    from floodeye.remote.push import send_push

    if not yes and sys.stdin.isatty():
        typer.confirm("Send it?", abort=True, err=True)
    with target.connect() as session:
        session.subscribe("config/state", "status")
        if send_push(session, change):
            print_note(
                "Someone else pushed in the same instant; agree with them which should stand."
            )
        _report_outcome(session, change, wait_s)


def _report_outcome(session: "RemoteSession", change: "Push", wait_s: float) -> None:
    from floodeye.remote.client import MissingKeyError
    from floodeye.remote.push import await_outcome, is_overtaken

    remarks = {True: "", False: " It is offline.", None: " It has never reported: check the id."}
    print_note(f"Sent. Waiting up to {wait_s:g} s for the station.{remarks[session.is_online]}")
    try:
        state, name = await_outcome(session, change, wait_s), f"Revision {change.revision}"
    except MissingKeyError as error:
        finish(str(error), EXIT_UNANSWERED)
    if replaced := is_overtaken(session, change):
        print_note(
            "Someone else's push has replaced this one at the broker; run `floodeye remote show`."
        )
    if state and state.outcome != "applying":
        verdict = with_reason(f"{name} {state.outcome.replace('_', ' ')}", state.reason)
        finish(verdict, 0 if state.outcome == "applied" else 1)
    if replaced:
        finish(f"{name} was overtaken before the station gave its outcome.", 1)
    stage = "is still on trial" if state else "waits at the broker until the station takes it"
    finish(f"{name} {stage}; `floodeye remote show` will give the outcome.", EXIT_UNANSWERED)


def _state_lines(retained: "RetainedConfig") -> Iterator[str]:
    from floodeye.remote.draft import flatten_outline

    if (state := retained.state) is None:
        yield "It has not reported on its configuration; is a key trusted in its own file?"
        return
    yield f"It runs revision {state.running_revision}:"
    yield from (f"  {key} = {value}" for key, value in flatten_outline(state.config).items())
    if state.outcome != "none":
        outcome = f"Last outcome, at {utc_text(state.time)}: {state.outcome.replace('_', ' ')}"
        yield with_reason(outcome, state.reason)


def _overlay_lines(retained: "RetainedConfig") -> Iterator[str]:
    from floodeye.remote.draft import flatten_overlay

    if retained.doubt:
        advice = " If that is a colleague's, use --trust." if retained.unknown_key else ""
        yield f"The retained config/set is not shown ({retained.doubt}).{advice}"
    elif (sent := retained.sent) is None:
        yield "No overlay is retained."
    else:
        outcome = (retained.outcome or "not yet answered").replace("_", " ")
        yield f"Revision {sent.revision}, sent by {sent.by} at {utc_text(sent.time)} ({outcome}):"
        lines = [f"  {key} = {value}" for key, value in flatten_overlay(sent.overlay).items()]
        yield from lines or ["  (empty: the station's own file)"]
