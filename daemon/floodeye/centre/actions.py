"""Operator actions: the signed commands and threshold changes that the centre sends a station."""

import logging
import math
import threading
from collections.abc import Collection, Sequence
from datetime import datetime

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from floodeye.config.services import Mqtt
from floodeye.errors import FloodeyeError, UsageError
from floodeye.remote.client import RemoteSession, build_command, send_command
from floodeye.remote.draft import check_ranges
from floodeye.remote.messages import CommandResult
from floodeye.remote.push import (
    Push,
    await_outcome,
    draft_threshold_change,
    fetch_retained,
    is_overtaken,
    prepare_push,
    send_push,
)
from floodeye.remote.signing import Signer, format_public_key

log = logging.getLogger(__name__)

READ_ONLY = (
    "This centre is read-only: it has no signing key. "
    "Make one with `floodeye remote keygen --out FILE`, and name it in [signing] key_file"
)


class OperatorActions:
    """The operator actions, for any thread. Each waits up to `wait_s` for the station's answer.

    An action returns a sentence for the operator, or raises FloodeyeError with one. `by` is the
    operator's name. `colleagues` are the other public keys whose overlays may be built on.
    """

    def __init__(
        self,
        mqtt: Mqtt,
        key: Ed25519PrivateKey | None,
        colleagues: Collection[str] = (),
        wait_s: float = 15.0,
    ) -> None:
        self._mqtt, self._key, self._colleagues, self._wait_s = mqtt, key, colleagues, wait_s
        self._revision_lock = threading.Lock()  # or two operators could sign the same revision

    @property
    def can_sign(self) -> bool:
        """Whether the centre has a signing key. Without one, every action fails."""
        return self._key is not None

    def acknowledge(self, station: str, alarm: str, by: str, event_id: str | None = None) -> str:
        """Acknowledge a raised alarm; with `event_id`, only if no news has followed that event."""
        self._run_command(station, by, "acknowledge", alarm=alarm, event_id=event_id)
        log.info("%s acknowledged alarm %s of %s", by, alarm, station)
        return f"Alarm {alarm} is acknowledged."

    def request_snapshot(self, station: str, camera: str, by: str) -> str:
        """Ask a station for a picture from one camera."""
        self._run_command(station, by, "snapshot", camera=camera)
        log.info("%s asked for a picture from camera %s of %s", by, camera, station)
        return f"The station is sending a picture from {camera}."

    def request_pictures(
        self, station: str, gauge: str, times: Sequence[datetime], within_s: int, by: str
    ) -> int:
        """Ask for the stored picture nearest each time, and return how many are on their way."""
        wanted = {"gauge": gauge, "times": times, "within_s": within_s}
        count = self._run_command(station, by, "send_pictures", **wanted).count or 0
        log.info("%s asked %s for stored pictures of %s, and gets %d", by, station, gauge, count)
        return count

    def request_readings(self, station: str, series: str, first_seq: int, last_seq: int) -> str:
        """Ask a station to send a range of readings again."""
        gap = {"series": series, "first_seq": first_seq, "last_seq": last_seq}
        result = self._run_command(station, "control centre", "resend", **gap)
        return f"Readings queued to be sent again: {result.count or 0}."

    def request_events(self, station: str, first_number: int, last_number: int) -> None:
        """Ask a station to send a range of alarm events again."""
        numbers = {"first_number": first_number, "last_number": last_number}
        self._run_command(station, "control centre", "resend_events", **numbers)

    def change_threshold(
        self,
        station: str,
        alarm: str,
        value: float,
        by: str,
        expected_revision: int,
        allow_out_of_range: bool = False,
    ) -> str:
        """Set an alarm's threshold to `value`, in m, or in m/h for a rise or a fall.

        `expected_revision` is `revision` in the `config/state` that the operator saw.
        """
        signer = self._make_signer(by)
        if not math.isfinite(value):
            raise UsageError("The threshold must be a finite number")
        with RemoteSession(self._mqtt, station) as session:
            with self._revision_lock:
                retained = fetch_retained(
                    session, [format_public_key(signer.key), *self._colleagues]
                )
                draft = draft_threshold_change(retained, alarm, value, expected_revision)
                if not allow_out_of_range:
                    check_ranges(draft.overlay, retained.running)
                push = prepare_push(draft, retained, signer, station)
                overwrote_another = send_push(session, push)
            log.info(
                "%s set %s of %s to %s in revision %d", by, alarm, station, value, push.revision
            )
            sentence = self._describe_outcome(session, push)
        if overwrote_another:
            sentence += " It replaced a change that someone sent in the same instant."
        return sentence

    def _describe_outcome(self, session: RemoteSession, push: Push) -> str:
        name = f"Revision {push.revision}"
        state = await_outcome(session, push, self._wait_s if session.is_online else 0)
        if state and state.outcome == "applied":
            return f"{name} is applied."
        if state and state.outcome != "applying":
            verdict = state.outcome.replace("_", " ")
            raise FloodeyeError(f"{name} was {verdict}: {state.reason or 'no reason was given'}")
        if is_overtaken(session, push):
            raise FloodeyeError(f"Someone else's change has replaced {name.lower()}; look again")
        if state:
            return f"{name} is on trial at the station."
        return f"{name} is not in force yet: it waits at the broker until the station takes it."

    def _run_command(self, station: str, by: str, action: str, **fields: object) -> CommandResult:
        """Send a command, and return its result only if the station carried it out."""
        signer = self._make_signer(by)
        command = build_command(action, signer, **fields)
        with RemoteSession(self._mqtt, station) as session:
            session.subscribe("status")
            if session.is_online is False:  # the broker keeps no command for it
                raise FloodeyeError(f"{station} is offline, so nothing was sent")
            result = send_command(session, command, signer, self._wait_s)
        if result is None:
            if session.is_online:
                advice = f"Does {station} list this centre's key under [remote] trusted_keys?"
            else:
                advice = f"{station} is offline or unknown."
            raise FloodeyeError(f"No answer in {self._wait_s:g} s. {advice}")
        if result.outcome != "done":
            verdict = "refused" if result.outcome == "refused" else "could not do it"
            raise FloodeyeError(f"{station} {verdict}: {result.reason or 'no reason was given'}")
        return result

    def _make_signer(self, by: str) -> Signer:
        if self._key is None:
            raise UsageError(READ_ONLY)
        if not (0 < len(by) <= 100 and by.isprintable()):
            raise UsageError("Your name must have 1 to 100 printable characters")
        return Signer(self._key, by)
