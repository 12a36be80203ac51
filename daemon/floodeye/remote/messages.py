"""The bodies of `config/set` and `command`, and the station's answers to them."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from floodeye.config.base import AlarmId, Id, Section
from floodeye.errors import RefusedError
from floodeye.payloads import Time
from floodeye.readings import utc_text
from floodeye.remote.overlay import FileName
from floodeye.remote.signing import verify

# A station remembers a command's id until it expires, so this bounds that memory.
MAX_COMMAND_LIFE = timedelta(hours=1)
MAX_PICTURES, MAX_PICTURE_REACH_S = 24, 30 * 86_400  # of one command
Count = Annotated[int, Field(ge=0, lt=2**53)]
Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f-\x9f]+$")]
_Body = TypeVar("_Body")


class ConfigSet(Section):
    """The whole desired overlay. `previous` serves `rollback`; the station ignores it."""

    revision: Annotated[Count, Field(ge=1)]
    time: AwareDatetime
    by: Name
    overlay: dict[str, Any]
    previous: dict[str, Any] | None = None
    attachments: dict[FileName, str] = Field(default={}, repr=False, description="in Base64")


class _CommandBase(Section):
    id: Id
    expires: AwareDatetime
    by: Name


class Measure(_CommandBase):
    """Take a burst now, from one camera or from all."""

    action: Literal["measure"] = "measure"
    camera: Id | None = None


class Snapshot(_CommandBase):
    """Send a fresh picture from a camera."""

    action: Literal["snapshot"] = "snapshot"
    camera: Id


class SendPictures(_CommandBase):
    """Send, for each time, a gauge's nearest stored picture, if one lies `within_s` of it."""

    action: Literal["send_pictures"] = "send_pictures"
    gauge: Id
    times: Annotated[tuple[Time, ...], Field(min_length=1, max_length=MAX_PICTURES)]
    within_s: Annotated[int, Field(ge=0, le=MAX_PICTURE_REACH_S)]


class Acknowledge(_CommandBase):
    """Acknowledge a raised alarm; with `event_id`, only if no news has followed that event."""

    action: Literal["acknowledge"] = "acknowledge"
    alarm: AlarmId
    event_id: Name | None = None


class Exercise(_CommandBase):
    """Send a test alarm, which may imitate a configured one."""

    action: Literal["test_alarm"] = "test_alarm"
    alarm: AlarmId | None = None


class Resend(_CommandBase):
    """Send stored readings again, by time or by `seq`."""

    action: Literal["resend"] = "resend"
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    first_seq: Count | None = None
    last_seq: Count | None = None
    series: Id | None = None

    @model_validator(mode="after")
    def _has_one_range(self) -> Self:
        ranges: list[tuple[Any, Any]] = [(self.start, self.end), (self.first_seq, self.last_seq)]
        given = [pair for pair in ranges if pair != (None, None)]
        if len(given) != 1 or None in given[0]:
            raise ValueError("give both ends of one range, by time or by seq")
        if given[0][0] > given[0][1]:
            raise ValueError("the range ends before it starts")
        return self


class ResendEvents(_CommandBase):
    """Send stored alarm events again, by their `number`."""

    action: Literal["resend_events"] = "resend_events"
    first_number: Count
    last_number: Count


Command = Annotated[
    Measure | Snapshot | SendPictures | Acknowledge | Exercise | Resend | ResendEvents,
    Field(discriminator="action"),
]


class _StationAnswer(BaseModel):
    """The fields of both answers. Unknown ones are ignored, so a newer station can add some."""

    model_config = ConfigDict(frozen=True)

    station: Id
    time: AwareDatetime
    digest: str | None = Field(default=None, description="SHA-256 of the message answered")
    reason: str | None = None

    def payload(self) -> dict[str, Any]:
        """Return the answer as the JSON object that is published."""
        return self.model_dump(mode="json") | {"time": utc_text(self.time)}


class ConfigState(_StationAnswer):
    """`config/state`. `outcome` is that of the message named by `digest`."""

    revision: Count = Field(description="the highest revision seen under a trusted signature")
    running_revision: Count = Field(description="the overlay in force; 0 before the first")
    outcome: Literal["none", "applying", "applied", "refused", "rolled_back"]
    by: str | None = Field(default=None, description="who signed that revision")
    config: dict[str, Any] | None = Field(
        default=None, description="the configuration in force, without logins and paths"
    )


class CommandResult(_StationAnswer):
    """`command/result`. `id` and `action` are null if the command could not be trusted."""

    id: Id | None = None
    action: str | None = None
    outcome: Literal["done", "refused", "failed"]
    count: Count | None = Field(default=None, description="readings, events or pictures queued")


_CONFIG = TypeAdapter(ConfigSet)
COMMAND: TypeAdapter[Command] = TypeAdapter(Command)


def open_config(payload: bytes, trusted_keys: Collection[str], station: str) -> ConfigSet:
    """Verify and parse `config/set`, or raise RefusedError.

    The caller checks the revision, and what the overlay may set.
    """
    return _parse(_CONFIG, verify(payload, trusted_keys, station, "config"))


def open_command(payload: bytes, trusted_keys: Collection[str], station: str) -> Command:
    """Verify and parse `command`, or raise RefusedError. The caller checks the expiry and id."""
    return _parse(COMMAND, verify(payload, trusted_keys, station, "command"))


def check_expiry(command: Command, now: datetime) -> None:
    """Raise RefusedError if a command has expired, or expires too far ahead."""
    clock = f"the station's clock says {utc_text(now)}"
    if command.expires <= now:
        raise RefusedError(f"expired: {clock}")
    if command.expires - now > MAX_COMMAND_LIFE:
        raise RefusedError(f"it expires more than an hour from now; {clock}")


def describe_validation_error(error: ValidationError) -> str:
    """Describe the first problem of a failed validation, in a short line that is fit to log."""
    first = error.errors()[0]
    place = ascii(".".join(map(str, first["loc"]))[:80])[1:-1]
    return f"{place}: {first['msg'].removeprefix('Value error, ')[:200]}".removeprefix(": ")


def _parse(adapter: TypeAdapter[_Body], body: bytes) -> _Body:
    try:
        return adapter.validate_json(body)
    except ValidationError as error:
        raise RefusedError(f"malformed: {describe_validation_error(error)}") from None
