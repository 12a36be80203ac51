"""Find a place in the station file: its key as users know it, and what belongs there."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from floodeye.config.base import ID_PATTERN

Step = str | int


@dataclass(frozen=True)
class Place:
    """A value in the raw file, beside the type that the models expect of it."""

    value: Any
    expected: Any
    key: str = ""
    step: Step = ""
    parent: "Place | None" = None
    description: str | None = None

    @property
    def types(self) -> list[Any]:
        """The types allowed here: several for a union."""
        return _members(self.expected)

    @property
    def fields(self) -> dict[str, FieldInfo]:
        """The keys allowed here, if this is a section."""
        models = [type_ for type_ in self.types if _is_model(type_)]
        return {
            field.alias or name: field
            for model in models
            for name, field in model.model_fields.items()
        }

    @property
    def kinds(self) -> dict[str, Any]:
        """The models allowed here, by their `kind`."""
        return {
            kind: type_
            for type_ in self.types
            if _is_model(type_) and "kind" in type_.model_fields
            for kind in get_args(type_.model_fields["kind"].annotation)
        }

    def find(self, location: Sequence[Step]) -> "Place":
        """Follow a pydantic error's location, which also names the branch of each union."""
        place = self
        for step in location:
            if len(place.types) > 1:
                place = replace(place, expected=place.kinds.get(str(step)))
            else:
                place = place.child(step)
        return place

    def child(self, step: Step) -> "Place":
        if isinstance(step, int):
            return self._item(step)
        field = self.fields.get(step)
        name = step if re.fullmatch(r"[\w -]{1,64}", step) else "<key>"
        return Place(
            value=self.value.get(step) if isinstance(self.value, dict) else None,
            expected=field.annotation if field else None,
            key=f"{self.key}.{name}" if self.key else name,
            step=step,
            parent=self,
            description=field.description if field else None,
        )

    def _item(self, index: int) -> "Place":
        present = isinstance(self.value, list | tuple) and index < len(self.value)
        value = self.value[index] if present else None
        expected = next((get_args(type_)[0] for type_ in self.types if get_args(type_)), None)
        # People count from 1.
        return Place(value, expected, f"{self.key}[{id_of(value) or index + 1}]", index, self)


def id_of(entry: object) -> str | None:
    """The id of a raw entry in a list of sections, if it has a valid one."""
    name = entry.get("id") if isinstance(entry, dict) else None
    return name if isinstance(name, str) and re.fullmatch(ID_PATTERN, name) else None


def _members(annotation: Any) -> list[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _members(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [member for part in get_args(annotation) for member in _members(part)]
    return [] if annotation in (None, NoneType) else [annotation]


def _is_model(type_: Any) -> bool:
    return isinstance(type_, type) and issubclass(type_, BaseModel)
