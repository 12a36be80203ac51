"""The operator's side of remote control: a short session about one station, and its commands."""

import base64
import json
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import Self, TypeVar

from pydantic import BaseModel, ValidationError

from floodeye.config.base import ID_PATTERN
from floodeye.config.services import Mqtt
from floodeye.errors import FloodeyeError, UsageError
from floodeye.mqtt.connection import Connection, ReceivedMessage
from floodeye.mqtt.errors import explain_error
from floodeye.remote.messages import (
    COMMAND,
    Command,
    CommandResult,
    ConfigState,
    describe_validation_error,
)
from floodeye.remote.signing import (
    Signer,
    UntrustedKeyError,
    digest,
    format_public_key,
    judge_trust,
)
from floodeye.store.outbox import Message, OutboxEntry

TIMEOUT_S = 15.0  # for each answer of the broker
COMMAND_LIFE = timedelta(minutes=5)  # also the most by which the station's clock may run ahead
UNTRUSTED_WAIT_S = 2.0  # for an answer that the station's status says will not come
_MIN_BYTES_PER_S = 10_000
_SETTLE_S = 0.2  # for brokers that fetch retained messages in the background
_Found = TypeVar("_Found")
_Answer = TypeVar("_Answer", CommandResult, ConfigState)
_Model = TypeVar("_Model", bound=BaseModel)


class RemoteSessionError(FloodeyeError):
    """The broker cannot be reached, or does not do as asked."""


class MissingKeyError(FloodeyeError):
    """A message was sent and not answered, and the station's status does not list its key."""


class _ReportedKeys(BaseModel):
    trusted_keys: tuple[str, ...] | None = None


class RemoteSession:
    """A connection, as a context manager, that keeps all it receives about one station.

    Topics are given by their suffix, after `floodeye/<station>/`. Messages arrive only while a
    method waits.
    """

    def __init__(self, broker: Mqtt, station: str) -> None:
        if not re.fullmatch(ID_PATTERN, station):
            raise UsageError("A station's id has only letters, digits and _ . -")
        self.station, self._broker, self._prefix = station, broker, f"floodeye/{station}/"
        self.received: list[ReceivedMessage] = []
        client_id = f"floodeye-remote-{secrets.token_hex(6)}"
        # MQTT 3.1.1, since a broker that ignores MQTT 5 would delay every action by seconds.
        self._connection = Connection(
            broker, client_id, TIMEOUT_S, self.received.append, keepalive_s=300
        )

    def __enter__(self) -> Self:
        try:
            self._connection.open()
        except OSError as error:
            self._connection.close()
            cause = explain_error(error, self._broker).replace("the station's", "this computer's")
            raise RemoteSessionError(f"No link to {self._broker.url}: {cause}.") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.disconnect()

    @property
    def is_online(self) -> bool | None:
        """Whether the last `status` received says online; None if the station never reported."""
        with suppress(IndexError, ValueError, KeyError, TypeError, RecursionError):
            return bool(json.loads(self.payloads("status")[-1])["state"] == "online")
        return None

    def explain_missing_key(self, key: str) -> str | None:
        """Say how to make the station trust a public key, if its last `status` says it does not.

        Subscribe to `status` and `config/state` first. A status may be false or out of date, so
        this must never keep a message from being sent.
        """
        status = next(iter(parse_valid(_ReportedKeys, [self.last_payload("status")])), None)
        refused = self._connection.refused_subscriptions
        may_have_state = bool(self.last_payload("config/state") or refused)
        if status is None or judge_trust(key, status.trusted_keys, may_have_state) is not False:
            return None
        verb = (
            "does not trust this key" if self.is_online else "did not trust this key when last on"
        )
        return f"{self.station} {verb}. {advise_trusting(key, bool(status.trusted_keys))}"

    def await_answer(self, find: Callable[[], _Found], key: str, wait_s: float) -> _Found:
        """Wait as `wait_for` does, but only briefly if the station's status lacks `key`."""
        brief_s = min(wait_s, UNTRUSTED_WAIT_S)
        self.wait_for(find, brief_s)
        return find() if self.explain_missing_key(key) else self.wait_for(find, wait_s - brief_s)

    def subscribe(self, *suffixes: str, retained_bytes: int = 0) -> None:
        """Subscribe, and wait for the retained messages, allowing time for `retained_bytes`."""
        connection, wait_s = self._connection, TIMEOUT_S + transfer_s(retained_bytes)
        with self._reporting_loss():
            connection.subscribe(self._prefix + suffix for suffix in suffixes)
            if not connection.wait_for(lambda: connection.caught_up, wait_s):
                raise TimeoutError
        if connection.refused_subscriptions:
            raise RemoteSessionError(f"The broker does not let this user read {self._prefix}#")
        self.wait_for(lambda: None, _SETTLE_S)

    def publish(self, suffix: str, payload: bytes, retain: bool = False) -> None:
        """Publish, and wait for the broker's acknowledgement."""
        message = Message(self._prefix + suffix, payload, retain)
        with self._reporting_loss():
            self._connection.publish(OutboxEntry(message), transfer_s(len(payload)))
            while self._connection.in_flight:
                self._connection.poll(1.0)

    def wait_for(self, find: Callable[[], _Found], wait_s: float) -> _Found:
        """Return the first true value of `find`, or its last when time or the connection ends."""
        with suppress(OSError):
            return self._connection.wait_for(find, wait_s)
        return find()

    def payloads(self, suffix: str, since: int = 0) -> list[bytes]:
        """Return the payloads of a topic from `received[since]` on. `level/` means all below it."""
        topic = self._prefix + suffix
        return [
            message.payload
            for message in self.received[since:]
            if message.topic == topic or (topic.endswith("/") and message.topic.startswith(topic))
        ]

    def last_payload(self, suffix: str) -> bytes:
        """Return the newest payload of a topic, or an empty one if none came."""
        return (self.payloads(suffix) or [b""])[-1]

    @contextmanager
    def _reporting_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            message = f"The broker at {self._broker.url} hung up or stopped answering"
            raise RemoteSessionError(message) from None


def advise_trusting(key: str, has_others: bool) -> str:
    """Say what to put in a station's file so that it trusts a public key."""
    others = ", keeping the keys that it lists" if has_others else ""
    return (
        f"Put this under [remote] in its own file{others}, and reload or restart it: "
        f'trusted_keys = ["{key}"]'
    )


def add_key_advice(answer: _Answer, key: str) -> _Answer:
    """Return a station's answer, with the remedy as its reason if it refused the key."""
    if answer.reason != str(UntrustedKeyError(key)):
        return answer
    reason = f"this is not a trusted key there. {advise_trusting(key, has_others=True)}"
    return answer.model_copy(update={"reason": reason})


def transfer_s(size_bytes: int) -> float:
    """Return the time that a message of this size may take over the slowest link allowed for."""
    return size_bytes / _MIN_BYTES_PER_S


def parse_valid(model: type[_Model], payloads: Iterable[bytes]) -> list[_Model]:
    """Parse the payloads that fit `model`, and skip the rest."""
    found = []
    for payload in payloads:
        with suppress(ValidationError):
            found.append(model.model_validate_json(payload))
    return found


def build_command(action: str, signer: Signer, **arguments: object) -> Command:
    """Build a command with a fresh id. `arguments` are the fields of that action's model."""
    expires = datetime.now(UTC).replace(microsecond=0) + COMMAND_LIFE
    head = {"id": secrets.token_hex(16), "expires": expires, "by": signer.name, "action": action}
    try:
        return COMMAND.validate_python(head | arguments)
    except ValidationError as error:
        raise UsageError(describe_validation_error(error)) from None


def send_command(
    session: RemoteSession, command: Command, signer: Signer, wait_s: float
) -> CommandResult | None:
    """Sign and send a command, and return the station's result, or None if none came in time.

    Raises MissingKeyError, without the full wait, if the station's status explains the silence.
    """
    payload, key = signer.seal(command, session.station, "command"), format_public_key(signer.key)
    session.subscribe("command/result", "status")
    session.publish("command", payload)

    def find_result() -> CommandResult | None:
        results = parse_valid(CommandResult, session.payloads("command/result"))
        return next((result for result in results if result.digest == digest(payload)), None)

    # After sending, so that this can neither delay the command nor stop it.
    with suppress(RemoteSessionError):
        session.subscribe("config/state")
    if result := session.await_answer(find_result, key, wait_s):
        return add_key_advice(result, key)
    if advice := session.explain_missing_key(key):
        raise MissingKeyError(f"The command was sent, but not answered: {advice}")
    return None


class _SnapshotFields(BaseModel):
    event_id: str | None = None
    routine: bool = False
    jpeg_base64: str


def await_picture(session: RemoteSession, camera: str, wait_s: float) -> bytes | None:
    """Wait for the JPEG that a command asked for. Subscribe to `snapshot/+` before sending that."""

    def find_picture() -> _SnapshotFields | None:
        pictures = parse_valid(_SnapshotFields, session.payloads(f"snapshot/{camera}"))
        asked_for = (one for one in reversed(pictures) if one.event_id is None and not one.routine)
        return next(asked_for, None)

    if (picture := session.wait_for(find_picture, wait_s)) is None:
        return None
    with suppress(ValueError):
        content = base64.b64decode(picture.jpeg_base64, validate=True)
        if content.startswith(b"\xff\xd8\xff"):
            return content
    raise FloodeyeError("The station's snapshot is not a JPEG")
