"""Ed25519 keys, and envelopes that sign a message for one station and one purpose.

A private key is a PEM file; a public key is one word, `ed25519:BASE64`.
"""

import base64
import hashlib
import os
import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import BaseModel, Field, ValidationError

from floodeye.config.base import Id, Section
from floodeye.errors import RefusedError, UsageError
from floodeye.files import read_text

Kind = Literal["config", "command"]

VERSION = 1
# The larger stays under the packet limit of the broker in deploy/.
MAX_MESSAGE_BYTES: dict[Kind, int] = {"config": 1_900_000, "command": 4096}
_MAX_KEY_FILE_BYTES = 16_384
_KEY_PREFIX = "ed25519:"
PUBLIC_KEY = re.compile(_KEY_PREFIX + "[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")


class UntrustedKeyError(RefusedError):
    """The signature is sound, but its key is not among those trusted."""

    def __init__(self, key: str) -> None:
        super().__init__(f"signed by {key}, which is not a trusted key")
        self.key = key


class Envelope(Section):
    """What `config/set` and `command` carry. `body` is JSON as text, so its bytes are fixed."""

    version: int
    station: Id
    kind: Kind
    key: str = Field(pattern=f"^{PUBLIC_KEY.pattern}$")
    body: str
    signature: str = Field(pattern="^[A-Za-z0-9+/]{85}[AQgw]==$")


@dataclass(frozen=True)
class Signer:
    """A private key, and the name of the operator who sends with it."""

    key: Ed25519PrivateKey = field(repr=False)
    name: str

    def seal(self, body: BaseModel, station: str, kind: Kind) -> bytes:
        """Return the signed MQTT payload for `body`."""
        return sign(body.model_dump_json().encode(), self.key, station, kind)


def create_key(path: Path) -> Ed25519PrivateKey:
    """Generate a key in a new file that only its owner can read. Raises UsageError."""
    key = Ed25519PrivateKey.generate()
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(pem)
            file.flush()
            os.fsync(file.fileno())
    except FileExistsError as error:
        raise UsageError(f"{error.filename} exists and is left alone; name a new file") from None
    except OSError as error:
        raise UsageError(f"{path}: cannot be written ({error.strerror})") from None
    return key


def read_key(path: Path) -> Ed25519PrivateKey:
    """Read a private key from a PEM file without a passphrase. Raises UsageError."""
    try:
        text = read_text(path, _MAX_KEY_FILE_BYTES)
    except UsageError as error:
        if not str(error).endswith("no such file"):
            raise
        command = f"floodeye remote keygen --out {shlex.quote(str(path))}"
        raise UsageError(f"{error}; `{command}` makes a new key") from None
    try:
        key = serialization.load_pem_private_key(text.encode(), password=None)
    except TypeError:
        raise UsageError(f"{path}: this key has a passphrase; use a key with none") from None
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise UsageError(f"{path}: not an Ed25519 private key; `floodeye remote keygen` makes one")
    return key


def format_public_key(key: Ed25519PrivateKey) -> str:
    """Return the public half of a key, as a station file lists it."""
    return _KEY_PREFIX + base64.b64encode(key.public_key().public_bytes_raw()).decode()


def judge_trust(key: str, suffixes: Collection[str] | None, has_state: bool) -> bool | None:
    """Tell whether a station that has sent a status trusts a public key; None if that is unknown.

    `suffixes` is the status's `trusted_keys`, which release 0.1 and a last will lack. A station
    that trusts no key publishes no `config/state`. Neither message is signed, so this is advice.
    """
    if suffixes is None:
        return None if has_state else False
    return key.endswith(tuple(suffixes))


def sign(body: bytes, key: Ed25519PrivateKey, station: str, kind: Kind) -> bytes:
    """Return the MQTT payload that signs `body`, which is UTF-8. UsageError if it is too large."""
    signature = base64.b64encode(key.sign(_signed_bytes(body, station, kind))).decode()
    envelope = Envelope(
        version=VERSION,
        station=station,
        kind=kind,
        key=format_public_key(key),
        body=body.decode(),
        signature=signature,
    )
    payload = envelope.model_dump_json().encode()
    if len(payload) > MAX_MESSAGE_BYTES[kind]:
        raise UsageError(f"The message would be {_describe_size(payload, kind)}; send less")
    return payload


def verify(payload: bytes, trusted_keys: Collection[str], station: str, kind: Kind) -> bytes:
    """Return the unparsed body if a trusted key signed it for this use, or raise RefusedError."""
    if len(payload) > MAX_MESSAGE_BYTES[kind]:
        raise RefusedError(f"oversized: {_describe_size(payload, kind)}")
    envelope = _parse_envelope(payload)
    if (envelope.station, envelope.kind) != (station, kind):
        raise RefusedError(f"misaddressed: it is a {envelope.kind} for station {envelope.station}")
    body, signature = envelope.body.encode(), base64.b64decode(envelope.signature)
    key_bytes = base64.b64decode(envelope.key.removeprefix(_KEY_PREFIX))
    try:
        Ed25519PublicKey.from_public_bytes(key_bytes).verify(
            signature, _signed_bytes(body, station, kind)
        )
    except InvalidSignature:
        raise RefusedError("altered: the signature does not match the message") from None
    if envelope.key not in trusted_keys:
        raise UntrustedKeyError(envelope.key)
    return body


def digest(payload: bytes) -> str:
    """Return the SHA-256 that names a message in its answer, even if it could not be read."""
    return hashlib.sha256(payload).hexdigest()


def _parse_envelope(payload: bytes) -> Envelope:
    try:
        envelope = Envelope.model_validate_json(payload)
    except ValidationError:
        raise RefusedError(f"unsigned: it is not a signed envelope of version {VERSION}") from None
    if envelope.version != VERSION:
        raise RefusedError(f"this floodeye reads only envelopes of version {VERSION}; upgrade it")
    return envelope


def _signed_bytes(body: bytes, station: str, kind: Kind) -> bytes:
    # No field before the body can hold a line feed, so no two messages share these bytes.
    return f"floodeye-remote\n{VERSION}\n{kind}\n{station}\n".encode() + body


def _describe_size(payload: bytes, kind: Kind) -> str:
    return f"{len(payload):,} bytes, over the limit of {MAX_MESSAGE_BYTES[kind]:,}"
