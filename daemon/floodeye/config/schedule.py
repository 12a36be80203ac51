"""`[schedule]`: how often to measure."""

from typing import Annotated

from pydantic import Field

from floodeye.config.base import Section


class Schedule(Section):
    every_s: Annotated[float, Field(ge=0.1, le=86_400, strict=True)]
