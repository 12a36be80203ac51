"""The section `[retention]`."""

from typing import Self

from pydantic import Field, model_validator

from floodeye.config.base import Section

_MAX_DAYS = 36_500
_MAX_MB = 100_000_000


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
