"""Change a station's overlay: read what the broker retains, send the next revision, await it."""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from floodeye.config.alarms import THRESHOLD_KEYS
from floodeye.errors import FloodeyeError, RefusedError, UsageError
from floodeye.remote.client import (
    TIMEOUT_S,
    MissingKeyError,
    RemoteSession,
    RemoteSessionError,
    add_key_advice,
    parse_valid,
    transfer_s,
)
from floodeye.remote.draft import OverlayDraft
from floodeye.remote.messages import ConfigSet, ConfigState, open_config
from floodeye.remote.overlay import UNSET, Table, check_overlay
from floodeye.remote.signing import (
    MAX_MESSAGE_BYTES,
    Signer,
    UntrustedKeyError,
    digest,
    format_public_key,
)

# `config/state` is not signed, so a false one must not be able to use up the revisions.
_MAX_REPORTED_REVISION = 10**9
_REPLACING_ADVICE = "`floodeye remote push` or `rollback` can replace it"


class RaceError(FloodeyeError):
    """Someone else changed `config/set` meanwhile."""


@dataclass(frozen=True)
class RetainedConfig:
    """What the broker retains for a station: the overlay last sent, and the station's answer."""

    payload: bytes  # of `config/set`; empty if there is none
    state: ConfigState | None
    sent: ConfigSet | None = None  # None if nothing is retained, or it cannot be relied on
    doubt: str | None = None  # why it cannot be relied on
    unknown_key: str | None = None  # not trusted here, yet the station may obey what it signed
    missing_key: str | None = None  # how to make the station trust the operator, if it does not

    @property
    def outcome(self) -> str | None:
        """The station's answer to what is retained, if it gave one."""
        answered = self.state and self.state.digest == digest(self.payload)
        return self.state.outcome if self.state and answered else None

    @property
    def running(self) -> dict[str, Any] | None:
        """The station's outline of its configuration. It is unsigned, so may have any shape."""
        return self.state.config if self.state else None

    @property
    def next_revision(self) -> int:
        """The revision that follows both the one last sent and the one that the station reports."""
        signed = self.sent.revision if self.sent else 0
        reported = self.state.revision if self.state else 0
        if reported > max(signed, _MAX_REPORTED_REVISION):
            raise FloodeyeError(f"config/state claims revision {reported}; is it the station's?")
        return max(signed, reported) + 1

    @property
    def previous(self) -> OverlayDraft | None:
        """The overlay that was in force before `sent`. None if not known."""
        if self.sent is None or self.sent.previous is None:
            return None
        return OverlayDraft.from_message(self.sent.previous, self.sent.attachments)

    @property
    def current(self) -> OverlayDraft | None:
        """The overlay that the station runs, or will once it is back. None if not known."""
        if self.sent is None:
            return (
                None if self.unknown_key or (self.state and self.state.revision) else OverlayDraft()
            )
        if self.outcome in ("refused", "rolled_back"):
            return self.previous
        return OverlayDraft.from_message(self.sent.overlay, self.sent.attachments)


@dataclass(frozen=True)
class Push:
    """A revision that is signed and not yet sent."""

    revision: int
    payload: bytes
    replaces: bytes  # the retained payload that it was built on
    keeps_previous: bool  # without this, `rollback` cannot undo it
    key: str  # the public half of the one that signed it


def fetch_retained(session: RemoteSession, trusted_keys: Collection[str]) -> RetainedConfig:
    """Subscribe to a station's configuration and status, and verify what is retained.

    The first of `trusted_keys` is the operator's own.
    """
    limit_bytes = MAX_MESSAGE_BYTES["config"]
    session.subscribe("config/set", "config/state", "status", retained_bytes=limit_bytes)
    own = next(iter(trusted_keys), None)
    missing_key = session.explain_missing_key(own) if own else None
    return replace(_verify_retained(session, trusted_keys), missing_key=missing_key)


def _verify_retained(session: RemoteSession, trusted_keys: Collection[str]) -> RetainedConfig:
    payload = session.last_payload("config/set")
    state = next(iter(parse_valid(ConfigState, [session.last_payload("config/state")])), None)
    if not payload:
        return RetainedConfig(payload, state)
    is_unanswered = state is not None and state.digest != digest(payload)
    try:
        sent = open_config(payload, trusted_keys, session.station)
        if state and is_unanswered and state.revision >= sent.revision:
            raise RefusedError(f"stale: revision {sent.revision} is not above {state.revision}")
        for overlay in (sent.overlay, sent.previous or {}):
            OverlayDraft.from_message(overlay, sent.attachments)
    except RefusedError as error:
        # A station that is online and does not name the message has turned it down.
        may_obey = not (session.is_online and is_unanswered)
        key = error.key if isinstance(error, UntrustedKeyError) and may_obey else None
        return RetainedConfig(payload, state, doubt=str(error), unknown_key=key)
    return RetainedConfig(payload, state, sent)


def prepare_push(
    draft: OverlayDraft, retained: RetainedConfig, signer: Signer, station: str
) -> Push:
    """Sign `draft` as the next revision, with the present overlay for a rollback if that fits."""
    check_overlay(draft.overlay)
    revision = retained.next_revision

    def sign_with(previous: OverlayDraft | None) -> Push:
        body = ConfigSet(
            revision=revision,
            time=datetime.now(UTC).replace(microsecond=0),
            by=signer.name,
            overlay=draft.overlay,
            previous=previous.overlay if previous else None,
            attachments=draft.attachments | (previous.attachments if previous else {}),
        )
        payload = signer.seal(body, station, "config")
        return Push(
            revision, payload, retained.payload, previous is not None, format_public_key(signer.key)
        )

    with suppress(UsageError):  # the old pictures and the new may not fit in one message
        return sign_with(retained.current)
    return sign_with(None)


def send_push(session: RemoteSession, push: Push) -> bool:
    """Have the broker retain a push. Return whether it overwrote one sent in the same instant."""
    session.subscribe("config/set", retained_bytes=len(push.replaces))
    if session.last_payload("config/set") != push.replaces:
        raise RaceError("Someone else has just changed the overlay. Nothing was sent; look again")
    start = len(session.received)
    session.publish("config/set", push.payload, retain=True)
    # MQTT 3.1.1 acknowledges even what the broker's access rules discard, so wait for the echo.
    wait_s = TIMEOUT_S + transfer_s(len(push.payload))
    if not session.wait_for(lambda: push.payload in session.payloads("config/set", start), wait_s):
        message = "The broker dropped the message; may this user write to config/set?"
        raise RemoteSessionError(message)
    payloads = session.payloads("config/set", start)
    return any(other != push.replaces for other in payloads[: payloads.index(push.payload)])


def await_outcome(session: RemoteSession, push: Push, wait_s: float) -> ConfigState | None:
    """Return the station's last answer to a push: None or `applying` if it has not yet decided.

    Raises MissingKeyError, without the full wait, if the station's status explains its silence.
    """
    push_digest = digest(push.payload)

    def find_answer() -> ConfigState | None:
        states = parse_valid(ConfigState, session.payloads("config/state"))
        return next((state for state in reversed(states) if state.digest == push_digest), None)

    def is_settled() -> bool:
        state = find_answer()
        return state.outcome != "applying" if state else is_overtaken(session, push)

    started_s = time.monotonic()
    session.await_answer(lambda: find_answer() or is_settled(), push.key, wait_s)
    if find_answer():
        session.wait_for(is_settled, max(0.0, started_s + wait_s - time.monotonic()))
    if answer := find_answer():
        return add_key_advice(answer, push.key)
    if not is_overtaken(session, push) and (advice := session.explain_missing_key(push.key)):
        raise MissingKeyError(f"Revision {push.revision} waits at the broker, but {advice}")
    return None


def is_overtaken(session: RemoteSession, push: Push) -> bool:
    """Tell whether another message has taken the place of a push at the broker."""
    return session.last_payload("config/set") != push.payload


def draft_threshold_change(
    retained: RetainedConfig, alarm: str, value: float, seen_revision: int
) -> OverlayDraft:
    """Return the overlay in force with one alarm's threshold changed.

    A push replaces the whole overlay, so this raises FloodeyeError if that cannot be seen here,
    or has changed since the operator saw `seen_revision`.
    """
    _check_revision(retained, seen_revision)
    draft, key = _overlay_in_force(retained), _threshold_key(retained, alarm)
    if key != "level_m" and value <= 0:
        raise UsageError(f"The threshold of {alarm} must be more than 0")
    entries = draft.overlay.get("alarms", [])
    if all(entry["id"] != alarm for entry in entries):
        entries = [*entries, {"id": alarm}]
    changed = [_set_key(entry, key, value) if entry["id"] == alarm else entry for entry in entries]
    return replace(draft, overlay=draft.overlay | {"alarms": changed})


def _check_revision(retained: RetainedConfig, seen: int) -> None:
    if (newest := retained.next_revision - 1) == seen:
        return
    if retained.sent and retained.outcome is None:
        raise RaceError(
            f"Revision {newest}, by {retained.sent.by}, still waits for the station, so nothing "
            f"was sent. {retained.missing_key or _REPLACING_ADVICE}"
        )
    raise RaceError(
        f"The configuration has moved from revision {seen} to {newest}. "
        "Nothing was sent; look at it again"
    )


def _overlay_in_force(retained: RetainedConfig) -> OverlayDraft:
    if retained.unknown_key:
        raise FloodeyeError(
            f"The present overlay is signed by {retained.unknown_key}, so nothing was sent. "
            "If that is a colleague's key, list it under [signing] trusted_keys"
        )
    if (draft := retained.current) is None:
        raise FloodeyeError(
            "The broker does not hold the overlay in force, and a change would drop what else "
            "it sets. Send the whole of it again with `floodeye remote push`"
        )
    return draft


def _threshold_key(retained: RetainedConfig, alarm: str) -> str:
    if retained.running is None:
        raise FloodeyeError(
            retained.missing_key
            or "The station has not reported its configuration; does it list a key under "
            "[remote] trusted_keys?"
        )
    rules = retained.running.get("alarms")
    for rule in rules if isinstance(rules, list) else ():
        is_match = isinstance(rule, dict) and rule.get("id") == alarm
        if is_match and (key := THRESHOLD_KEYS.get(str(rule.get("kind")))):
            return key
    raise UsageError("The station has no alarm of that name with a threshold")


def _set_key(entry: Table, key: str, value: float) -> Table:
    unset = {UNSET: [other for other in entry[UNSET] if other != key]} if UNSET in entry else {}
    return entry | unset | {key: value}
