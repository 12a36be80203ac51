"""Ed25519 keys. A private key is a PEM file; a public key is one word, `ed25519:BASE64`."""

import base64
import os
import re
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from floodeye.errors import UsageError
from floodeye.textfiles import read_text

PREFIX = "ed25519:"
PUBLIC_KEY = re.compile(PREFIX + "[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")
_LIMIT_BYTES = 16_384


def public_text(key: Ed25519PrivateKey) -> str:
    """The public half, as a station file lists it."""
    return PREFIX + base64.b64encode(key.public_key().public_bytes_raw()).decode()


def public_key(text: str) -> Ed25519PublicKey:
    """Raises ValueError, without quoting `text`: it may be a private key pasted by mistake."""
    if not PUBLIC_KEY.fullmatch(text):
        raise ValueError("is not a public key; copy the one that `floodeye remote keygen` printed")
    return Ed25519PublicKey.from_public_bytes(base64.b64decode(text.removeprefix(PREFIX)))


def create_key(path: Path) -> Ed25519PrivateKey:
    """A new key, in a new file that only its owner can read."""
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
    text = read_text(path, _LIMIT_BYTES)
    try:
        key = serialization.load_pem_private_key(text.encode(), password=None)
    except TypeError:
        raise UsageError(f"{path}: this key has a passphrase; use a key with none") from None
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise UsageError(f"{path}: not an Ed25519 private key; `floodeye remote keygen` makes one")
    return key
