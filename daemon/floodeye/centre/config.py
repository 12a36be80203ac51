"""The centre's configuration file. See docs/centre.md."""

from collections.abc import Iterator
from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from floodeye.centre.map_config import MapSection
from floodeye.centre.public_config import PublicSection
from floodeye.config.base import Id, LocalPath, Section, credential_path
from floodeye.config.errors import ConfigNode, Problem, get_entry_id, make_config_error
from floodeye.config.load import read_station_file, validate_model
from floodeye.config.notices import (
    MAX_TARGETS,
    AppriseTarget,
    Email,
    HeartbeatTarget,
    Webhook,
    check_exclusive,
)
from floodeye.config.services import CentreWeb, Mqtt, PublicKey
from floodeye.config.site import SiteKeys, UnitName, ZoneName
from floodeye.errors import ConfigError

CLIENT_ID = "floodeye_centre"  # no station's, which all start with "floodeye-"
POSTGRES_SCHEMES = ("postgresql://", "postgres://")
_MAX_DAYS, _MAX_MB = 36_500, 100_000_000


class CentreMqtt(Mqtt):
    """A station's keys for the broker, its login and TLS, and one more."""

    client_id: Id = CLIENT_ID
    """The name of the session that the broker keeps, which two centres must not share."""


class DatabaseSection(Section):
    """SQLite at `path`, unless a PostgreSQL URL is given."""

    path: LocalPath = Field(default=Path("centre.db"), validate_default=True)
    """The SQLite file, which must be on a local disk."""
    url: SecretStr | None = None
    """`postgresql://USER@HOST/NAME` in place of `path`, which needs the extra `postgres`."""
    password_file: LocalPath | None = None
    """A file that holds the PostgreSQL password."""
    password_credential: Id | None = None
    """A systemd credential that holds the password, in place of `password_file`."""

    @field_validator("url")
    @classmethod
    def _check_scheme(cls, url: SecretStr) -> SecretStr:
        if not url.get_secret_value().startswith(POSTGRES_SCHEMES):
            raise ValueError("must look like postgresql://USER@HOST/NAME; for SQLite use path")
        return url

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_exclusive(self, *(key for key in ("path", "url") if key in self.model_fields_set))
        check_exclusive(self, "password_file", "password_credential")
        return self

    def location(self) -> str | Path:
        """Return the PostgreSQL URL, which may hold a password, or else the SQLite path."""
        return self.url.get_secret_value() if self.url else self.path


class Signing(Section):
    """Keys for remote control. Without a private key, the centre only watches."""

    key_file: LocalPath | None = None
    """A private key from `floodeye remote keygen`, whose public half the stations trust."""
    key_credential: Id | None = None
    """A systemd credential that holds the key, in place of `key_file`."""
    trusted_keys: tuple[PublicKey, ...] = Field(
        default=(), max_length=32, description="colleagues' keys from `floodeye remote keygen`"
    )
    """The public keys of colleagues who also push overlays, which the centre may then edit."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_exclusive(self, "key_file", "key_credential")
        return self

    def key_path(self) -> Path | None:
        """Return the file of the private key, if one is named. Raises ConfigError."""
        return credential_path(self.key_credential) if self.key_credential else self.key_file


class DisplaySection(Section):
    """How the centre shows all stations."""

    timezone: ZoneName | None = None
    """The IANA zone of times on pages and in notices; if unset, each station's own."""
    units: UnitName | None = None
    """The unit of levels on pages and in notices; if unset, each station's own."""


class StationEntry(SiteKeys):
    """What the centre says of one station. It overrides `[display]` and the station's own keys."""


class RetentionSection(Section):
    """Limits on what the centre keeps. See docs/record.md."""

    readings_days: int | None = Field(default=None, ge=7, le=_MAX_DAYS)
    """Older readings are thinned to the highest and lowest of every two days; if unset, never."""
    history_days: int | None = Field(default=None, ge=7, le=_MAX_DAYS)
    """How long the alarm history is kept; if unset, for ever."""
    audit_days: int | None = Field(default=None, ge=7, le=_MAX_DAYS)
    """How long the audit log is kept; if unset, for ever."""
    pictures_days: int = Field(default=30, ge=1, le=_MAX_DAYS)
    """How long a routine picture is kept after it arrives."""
    alarm_pictures_days: int = Field(default=730, ge=1, le=_MAX_DAYS)
    """How long an alarm's picture is kept after it arrives."""
    pictures_mb: int = Field(default=2000, ge=1, le=_MAX_MB)
    """The room for all pictures. Beyond it the oldest go, routine ones first."""
    database_mb: int | None = Field(default=None, ge=100, le=_MAX_MB)
    """The room for the whole database. Beyond it pictures go, and then the oldest readings."""

    @model_validator(mode="after")
    def _check_ages(self) -> Self:
        if self.alarm_pictures_days < self.pictures_days:
            raise ValueError(
                f"alarm_pictures_days is {self.alarm_pictures_days}, less than pictures_days; "
                "raise it, so that routine pictures go first"
            )
        return self


class CentreConfig(Section):
    """The whole of the centre's file."""

    mqtt: CentreMqtt
    """The broker from which the centre collects."""
    database: DatabaseSection = Field(default_factory=dict, validate_default=True)
    """Where readings, alarms and waiting notices are stored."""
    web: CentreWeb = CentreWeb()
    """Where the pages and the API are served, and their password."""
    signing: Signing = Signing()
    """How the centre signs its commands to stations."""
    display: DisplaySection = DisplaySection()
    """The time zone and the unit of the pages and notices."""
    stations: tuple[StationEntry, ...] = Field(default=(), max_length=10_000)
    """Optional: names and places for stations that give none themselves."""
    map: MapSection = MapSection()
    """The map's background."""
    public: PublicSection | None = None
    """Optional: the section turns the public page on."""
    retention: RetentionSection = RetentionSection()
    """How much of the record is kept."""
    notices: tuple[AppriseTarget, ...] = Field(default=(), max_length=MAX_TARGETS)
    """Up to 200 phones and chats that are told of alarms. See docs/notices.md."""
    webhooks: tuple[Webhook, ...] = Field(default=(), max_length=32)
    """Up to 32 webhooks that are told of alarms."""
    emails: tuple[Email, ...] = Field(default=(), max_length=32)
    """Up to 32 groups of people who are told of alarms by e-mail."""
    heartbeat: HeartbeatTarget | None = None
    """An outside service that the centre calls for as long as it can collect and warn."""


def load_centre_config(path: Path) -> CentreConfig:
    """Read and check the centre's file. Raises one ConfigError that lists every problem."""
    data = read_station_file(path)
    if "station" in data and "cameras" in data:
        raise ConfigError(f"{path} is a station's file; a centre's is like config/centre.toml")
    root = ConfigNode(data, CentreConfig)
    config, problems = validate_model(CentreConfig, root, path.absolute().parent)
    problems += _find_repeated_ids(root)
    if problems or config is None:
        raise make_config_error(path, problems)
    return config


def _find_repeated_ids(root: ConfigNode) -> Iterator[Problem]:
    """Report entries with the same id. Targets would share one queue."""
    for section in map(root.child, ("stations", "notices", "webhooks", "emails")):
        ids = list(map(get_entry_id, section.value)) if isinstance(section.value, list) else []
        for index, id_ in enumerate(ids):
            if id_ and id_ in ids[:index]:
                yield Problem(section.child(index).key, "is given twice; change one id")
