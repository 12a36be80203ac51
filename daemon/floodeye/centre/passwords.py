"""Check the names and passwords of accounts, and hash passwords with scrypt."""

import hashlib
import secrets
import threading
import unicodedata

from floodeye.config.services import MIN_PASSWORD_LENGTH
from floodeye.errors import UsageError
from floodeye.text import one_line

MAX_ACCOUNT_NAME_LENGTH = 48
MAX_PASSWORD_LENGTH = 256
SCRYPT_COST = (2**14, 8, 5)  # N, r and p: 16 MB. Each hash names its own, so this can be raised
_NAME_MARKS = " ._-@+'\u2019"  # no colon for basic authentication, slash for paths, or bracket
_HASHING = threading.Semaphore(3)


def fold_name(name: str) -> str:
    """Return the form of a name that is the same however it was capitalised or composed."""
    return one_line(unicodedata.normalize("NFKC", name)).casefold().replace("\u2019", "'")


def validate_name(name: str) -> str:
    """Return a new account's name with single spaces, or raise UsageError."""
    name = one_line(unicodedata.normalize("NFKC", name))
    is_plain = all(c in _NAME_MARKS or unicodedata.category(c)[0] in "LMN" for c in name)
    if not (is_plain and name[:1].isalnum() and len(name) <= MAX_ACCOUNT_NAME_LENGTH):
        raise UsageError(
            f"A name starts with a letter or digit, and has up to {MAX_ACCOUNT_NAME_LENGTH} "
            "letters, digits, spaces and . _ - @ + '"
        )
    return name


def hash_password(password: str, name: str) -> str:
    """Return what is stored of an account's new password, or raise UsageError if it is unfit."""
    if not MIN_PASSWORD_LENGTH <= len(password.strip()) <= MAX_PASSWORD_LENGTH:
        raise UsageError(
            f"A password needs {MIN_PASSWORD_LENGTH} to {MAX_PASSWORD_LENGTH} characters"
        )
    if fold_name(password) == fold_name(name):
        raise UsageError("A password must differ from the name")
    return _hash(password, SCRYPT_COST, secrets.token_hex(16))


def verify_password(password: str, stored: str | None) -> bool:
    """Tell whether a password has this hash. With no hash, it takes as long to say no."""
    if stored is None:
        _hash(password, SCRYPT_COST, "")
        return False
    _, n, r, p, salt, _ = stored.split("$")
    return secrets.compare_digest(_hash(password, (int(n), int(r), int(p)), salt), stored)


def _hash(password: str, cost: tuple[int, int, int], salt: str) -> str:
    # Keyboards compose an accented letter in different ways.
    typed = unicodedata.normalize("NFKC", password.strip()).encode(errors="replace")
    n, r, p = cost
    with _HASHING:
        key = hashlib.scrypt(typed, salt=salt.encode(), n=n, r=r, p=p, maxmem=2**28, dklen=32)
    return f"scrypt${n}${r}${p}${salt}${key.hex()}"
