"""`[homeassistant]`: with this section, the station announces itself to Home Assistant."""

import re

from pydantic import Field, field_validator

from floodeye.config.base import Section


class HomeAssistant(Section):
    discovery_prefix: str = Field(default="homeassistant", max_length=128)
    expire_after_s: float | None = Field(default=None, ge=1, le=604_800)

    @field_validator("discovery_prefix")
    @classmethod
    def _is_a_topic(cls, prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*", prefix):
            raise ValueError('must be a topic without wildcards or spaces, like "homeassistant"')
        if prefix.partition("/")[0] == "floodeye":
            raise ValueError('lies among the stations\' own topics; use "homeassistant"')
        return prefix
