"""What every section of the station file has in common."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    StringConstraints,
    ValidationInfo,
)
from pydantic_core import CoreSchema

# Ids become topic levels and file names, so they hold no separator or wildcard.
ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


def _make_scalars_strict(schema: Any) -> None:
    """Keep `level_m = true` from meaning 1 m. Strict mode would also refuse lists as tuples."""
    if isinstance(schema, dict):
        if schema.get("type") in ("float", "int", "bool"):
            schema["strict"] = True
        schema = [part for key, part in schema.items() if key not in ("default", "metadata")]
    if isinstance(schema, list | tuple):
        for part in schema:
            _make_scalars_strict(part)


class Section(BaseModel):
    """Unknown keys are errors: a misspelt threshold must never be ignored."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: type[BaseModel], handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        schema = handler(source)
        _make_scalars_strict(schema)
        return schema


def usable_path(text: object) -> object:
    if isinstance(text, str) and not text.strip():
        raise ValueError("is empty; give a path")
    if isinstance(text, str) and min(text) < " ":
        raise ValueError(r"holds a control character, as \t or \n make; write paths with /")
    return text


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError("starts with ~ but names no home folder; give the full path") from None


Id = Annotated[str, StringConstraints(pattern=ID_PATTERN)]
# A station's own alarms start with "_", which no user's id can.
AlarmId = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$")]
LocalPath = Annotated[Path, BeforeValidator(usable_path), AfterValidator(beside_the_file)]
Pixel = tuple[float, float]
MAX_COORDINATE_M = 1e8  # beyond any grid, even with a zone number in front
Coordinate = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Point = tuple[Coordinate, Coordinate, Coordinate]
