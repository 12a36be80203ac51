"""`floodeye remote`: make a signing key, and send a station commands through its broker."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.remote_common import (
    EXIT_UNANSWERED,
    RemoteTarget,
    Wait,
    default_key_path,
    finish,
    print_note,
    print_result,
    with_reason,
    with_target,
)
from floodeye.cli.remote_config import push, rollback, show
from floodeye.errors import UsageError

if TYPE_CHECKING:
    from floodeye.remote.client import RemoteSession
    from floodeye.remote.messages import CommandResult

WAIT_S = 60.0
_OTHER_GAUGES_S = 1.0  # after the first reading, for those of the other gauges

Time = Annotated[str | None, typer.Option(metavar="TIME", help="As 2025-07-04T02:00Z.")]
Seq = Annotated[int | None, typer.Option(min=0, help="By seq, in place of times.")]


def keygen(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="[default: ~/.config/floodeye/remote.key]"),
    ] = None,
    public: Annotated[
        bool, typer.Option("--public", help="Make nothing; print the lines for that file again.")
    ] = False,
) -> None:
    """Make a signing key, and print the lines that make a station trust it."""
    from floodeye.remote.signing import create_key, format_public_key, read_key

    path = out or default_key_path()
    key = read_key(path) if public else create_key(path)
    print_note(f"The private key is {path}; keep it secret. Put this in each station's own file:")
    print_result("[remote]")
    print_result(f'trusted_keys = ["{format_public_key(key)}"]')


def measure(
    target: RemoteTarget,
    camera: Annotated[str | None, typer.Argument(help="[default: every camera]")] = None,
    wait: Wait = WAIT_S,
) -> None:
    """Take a burst now, and print the readings that follow as JSON Lines."""
    with target.connect() as session:
        session.subscribe("level/+")
        _run_command(target, session, wait, "measure", camera=camera)
        print_note("The station is measuring.")
        if not session.wait_for(lambda: session.payloads("level/"), wait):
            finish(
                f"No reading came in {wait:g} s; an inbox gives one only for a new file.",
                EXIT_UNANSWERED,
            )
        session.wait_for(lambda: None, _OTHER_GAUGES_S)
    for payload in session.payloads("level/"):
        print_result(payload.decode(errors="replace"))


def snapshot(
    target: RemoteTarget,
    camera: Annotated[str, typer.Argument(help="The camera's id.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: STATION-CAMERA-TIME.jpg]")
    ] = None,
    wait: Wait = WAIT_S,
) -> None:
    """Save a fresh picture from a camera."""
    from floodeye.remote.client import await_picture

    if out and (out.exists() or not out.parent.is_dir()):
        raise UsageError(f"--out {out}: name a new file in a folder that exists")
    with target.connect() as session:
        session.subscribe("snapshot/+")
        _run_command(target, session, wait, "snapshot", camera=camera)
        jpeg = await_picture(session, camera, wait)
    if jpeg is None:
        finish(f"The station agreed, but no picture came in {wait:g} s.", EXIT_UNANSWERED)
    out = out or Path(f"{target.station}-{camera}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.jpg")
    with out.open("xb") as file:
        file.write(jpeg)
    print_result(str(out))


def ack(
    target: RemoteTarget,
    alarm: Annotated[str, typer.Argument(help="The alarm's id.")],
    event: Annotated[
        str | None, typer.Option(metavar="ID", help="Only if this event is still the raised one.")
    ] = None,
    wait: Wait = WAIT_S,
) -> None:
    """Acknowledge a raised alarm, so that it stops repeating."""
    with target.connect() as session:
        _run_command(target, session, wait, "acknowledge", alarm=alarm, event_id=event)
    print_result(f"Acknowledged {alarm}.")


def send_test_alarm(
    target: RemoteTarget,
    alarm: Annotated[str | None, typer.Argument(help="The alarm to imitate.")] = None,
    wait: Wait = WAIT_S,
) -> None:
    """Have the station send an alarm that is marked as an exercise."""
    with target.connect() as session:
        _run_command(target, session, wait, "test_alarm", alarm=alarm)
    print_result("The station is sending a test alarm.")


def resend(
    target: RemoteTarget,
    start: Time = None,
    end: Time = None,
    first_seq: Seq = None,
    last_seq: Seq = None,
    wait: Wait = WAIT_S,
) -> None:
    """Have the station publish stored readings again. With no --end, up to now."""
    times = {"start": _parse_time("--start", start), "end": _parse_time("--end", end)}
    if start and not end:
        times["end"] = datetime.now(UTC)
    with target.connect() as session:
        result = _run_command(
            target, session, wait, "resend", first_seq=first_seq, last_seq=last_seq, **times
        )
    print_result(f"Readings queued to be sent again: {result.count or 0}")


def _run_command(
    target: RemoteTarget, session: "RemoteSession", wait_s: float, action: str, **arguments: object
) -> "CommandResult":
    """Send a command, and return its result. Exit unless the station carried it out."""
    from floodeye.remote.client import MissingKeyError, build_command, send_command

    signer = target.signer()
    try:
        result = send_command(session, build_command(action, signer, **arguments), signer, wait_s)
    except MissingKeyError as error:
        finish(str(error), EXIT_UNANSWERED)
    if result is None:
        if session.is_online:
            advice = "Does the station trust a key, and may this user write to `command`?"
        else:
            advice = f"{target.station} is offline or unknown."
        finish(f"No answer in {wait_s:g} s. {advice}", EXIT_UNANSWERED)
    if result.outcome != "done":
        finish(with_reason(result.outcome.capitalize(), result.reason), 1)
    return result


def _parse_time(flag: str, text: str | None) -> datetime | None:
    """Parse an option's time. One with no offset is UTC, as in every payload."""
    if text is None:
        return None
    try:
        time = datetime.fromisoformat(text.strip().upper())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise UsageError(f"{flag}: write the time as 2025-07-04T02:00Z, or with +02:00") from None


remote = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Configure and command a station through its broker.\n\n"
    "Exit status: 0 done, 1 refused, rolled back or failed, 2 bad usage, 3 not yet answered.",
)
remote.command()(keygen)
for _command in (push, show, rollback, measure, snapshot, ack, resend):
    remote.command()(with_target(_command))
remote.command("test-alarm")(with_target(send_test_alarm))
