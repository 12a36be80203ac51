"""Passwords live outside the station file, so that it can be shared and backed up."""

import os
from pathlib import Path

from pydantic import SecretStr

from floodeye.errors import ConfigError, UsageError
from floodeye.textfiles import read_text

LIMIT_BYTES = 16_384


def read_secret(file: Path | None, credential: str | None) -> SecretStr | None:
    """The one line in `file` or in the systemd credential; None if neither is named."""
    path = credential_path(credential) if credential else file
    if path is None:
        return None
    try:
        lines = [line for line in read_text(path, LIMIT_BYTES).split("\n") if line.strip()]
    except UsageError as error:
        raise ConfigError(f"Cannot read the password: {error}") from None
    if len(lines) != 1:
        found = f"holds {len(lines)} lines" if lines else "is empty"
        raise ConfigError(f"{path} {found}; write the password alone, on one line")
    return SecretStr(lines[0].strip())


def credential_path(name: str) -> Path:
    if name != Path(name).name:
        raise ConfigError("password_credential must be a plain name; for a path use password_file")
    if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        raise ConfigError(
            f"The credential '{name}' exists only inside a systemd unit. Add "
            f"LoadCredential={name}:FILE to the unit; by hand, set CREDENTIALS_DIRECTORY to "
            "the folder that holds it"
        )
    return Path(folder) / name
