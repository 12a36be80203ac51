"""Write configuration.md from the models of the station's and the centre's files.

Run `python docs/generate_configuration.py` after changing a model. Types, limits and defaults come
from the models' JSON Schemas, and the words from the docstrings of their classes and fields. Field
docstrings are read from the source here, so they cost a running station nothing.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from floodeye.centre.config import CentreConfig
from floodeye.config.base import ID_PATTERN
from floodeye.config.model import Config

PAGE = Path(__file__).with_name("configuration.md")

INTRODUCTION = """\
<!-- Written by generate_configuration.py. Edit that or the models' docstrings, and run it. -->
# Configuration

A station is one [TOML](https://toml.io) file. Start from
[config/minimal.toml](../config/minimal.toml) to measure files, or from
[config/station.toml](../config/station.toml) to run the daemon. This page lists every key of that
file and of [the centre's](#the-centres-file).

- Paths are relative to the file, and `~` is the home folder. Write Windows paths with `/`, or in
  `'single quotes'`.
- Pixels are `[x, y]` in the camera's reference picture, from the top left. They may have decimals.
- Units are SI and named in the key. Numbers take a decimal point and no quotes. A length may be
  [given in another unit](#lengths-in-other-units).
- An `id` has 1 to 64 of `A-Z a-z 0-9 _ . -` and starts with a letter or digit, because it becomes
  part of MQTT topics and file names. It is unique in its list, and case matters.
- Passwords stay out of the file, so that it can be shared and backed up. `password_file` names a
  file with the password alone on one line; spaces around it are ignored. `password_credential`
  names a [systemd credential](install.md) instead.
- An unknown key is an error, so a misspelt threshold is never ignored.
- The file may be UTF-8, UTF-16 or UTF-32, with any line endings, up to 1 MB. Other text is read as
  Windows-1252, with a warning.

## Lengths in other units

A bare number is in metres. For any other unit, put the number and its unit in quotes:

```toml
level_m = "3.0 ft"
hysteresis_m = "5 cm"
rate_m_per_h = "6 in/h"
marks = [[960, 250, "6 ft 6 in"], [960, 950, 0.0]]
```

This holds for each key that ends in `_m` or `_m_per_h`, for a mark's level and for `points`; and
also in [overlays](remote.md), on the set-up and centre pages, and in options such as
`--gauge-zero 412ft`. Stored data, messages and commands' output are always in metres; only pages
and notices follow `units`. Names of units are known in the main European languages.

| Part | May be |
|---|---|
| Unit | `m`, `dm`, `cm`, `mm`, `km`, `ft`, `in` or `usft` (the US survey foot), or its name |
| Feet and inches | `3 ft 6 in`, `3 ft 6 1/2 in` or `3' 6"` |
| Rate | A length over `h`, `min` or `d` |
| Discharge, in a key that ends in `_m3_s` | `m3/s`, `cumecs`, `l/s`, `ft3/s`, `cfs` or `kcfs` |
| Velocity, in a key that ends in `_m_s` | `m/s`, `cm/s`, `ft/s` or `km/h` |
| Decimal mark | A point or a comma. `1,250 ft` and `1.250 mm` are ambiguous, and refused |

## Checking a file

`floodeye check --config FILE` validates the file, opens each reference picture, calibration and
survey, and compiles each gauge. It writes nothing, and leaves the cameras and the broker to
[`floodeye doctor`](station.md#doctor). The exit status is 0 for a valid file, even with warnings,
and 2 otherwise.

```console
$ floodeye check --config station.toml
floodeye: station.toml has 3 errors:
  schedule.evry_s: unknown key; did you mean "every_s"?
  gauges[staff].surface.marks[2]: needs 3 values, has 4; decimals take a point, not a comma
  alarms[road-flooded].gauge: "peir" is not the id of a gauge; did you mean "pier"?
```

An entry is named by its `id`, or else by its position, counted from 1. Errors come in three stages,
each of which needs the one before to pass: TOML syntax, then keys and values, then pictures and
geometry. A message repeats no line, URL or free text from the file, as any may hold a password.

For a valid file it prints each converted length in metres, the levels that each gauge sees, the
millimetres of level in a pixel, and what the reference itself reads. Compare them with the site: a
mistyped mark shows here. It warns on stderr when:

- `floodeye run` would lack a section, a source, password file or certificate it can read, or a
  `data_dir` it can write (judged for the user who runs the check);
- a region is dry, drowned or very narrow in the reference, shows no clear line there, or reads
  another level than `reference_level_m`;
- an alarm would be raised or cleared at a level that its gauge cannot see, or its window is shorter
  than the interval between readings;
- the gauges of a combined level leave a gap, or a basin does not fit its gauge or the schedule;
- bursts are too slow for a velocity, a section is out of view, or an alarm lies beyond its rating;
- nobody would be warned, a target cannot be used, or nobody could acknowledge a notice;
- the broker's password would leave the machine unencrypted;
- a source is simulated, a camera has no gauge, or there is no alarm.

For completion in an editor, `floodeye schema config` prints the file's
[JSON Schema](../schemas/config.schema.json). It covers keys, types and ranges; only
`floodeye check` covers the rest."""

CENTRE_INTRODUCTION = """\
## The centre's file

[`floodeye centre`](centre.md) reads a file of its own, under the same general rules. Start from
[config/centre.toml](../config/centre.toml)."""

TYPE_NAMES = {
    "array": "list",
    "boolean": "`true` or `false`",
    "integer": "whole number",
    "number": "number",
    "object": "table",
    "string": "text",
}

Model = type[BaseModel]
Schema = dict[str, Any]


def render_page() -> str:
    """Return the text of configuration.md."""
    described: dict[Model, str] = {}
    blocks = [INTRODUCTION, *render_sections(Config, "", 2, described)]
    blocks += [CENTRE_INTRODUCTION, *render_sections(CentreConfig, "", 3, described)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def render_sections(
    parent: Model, prefix: str, depth: int, described: dict[Model, str]
) -> Iterator[str]:
    """Yield a heading, text and tables for each section that `parent` holds.

    `described` maps each model that has been listed to its header. A later use of the model gets a
    link there in place of the same table.
    """
    for name, field in parent.model_fields.items():
        models = find_models(field.annotation)
        if not models or (prefix and models[0] in described):
            continue  # the row in its parent's table says all
        is_list = field_schemas(parent)[name].get("type") == "array"
        header = f"`[[{prefix}{name}]]`" if is_list else f"`[{prefix}{name}]`"
        note = "" if prefix else field_texts(parent).get(name, "")
        yield f"{'#' * depth} {header}"
        if len(models) > 1:
            yield note
            yield from render_kinds(models, depth + 1)
            described.update(dict.fromkeys(models, header))
            continue
        (model,) = models
        base = next((base for base in model.__mro__ if base in described), None)
        yield f"{note} {class_text(model) if model is not base else ''}".strip()
        if base:
            whose = "the station's " if described[base] == header else ""
            yield f"It takes the keys of {whose}{link_section(described[base])}."
        keys = [key for key in model.model_fields if not (base and key in base.model_fields)]
        yield render_table(model, keys, described)
        described.setdefault(model, header)
        yield from render_sections(model, f"{prefix}{name}.", depth + 1, described)


def render_kinds(models: list[Model], depth: int) -> Iterator[str]:
    """Yield the keys that all kinds of a section share, and then the keys of each kind."""
    base = next(base for base in models[0].__mro__ if all(base in m.__mro__ for m in models))
    yield render_table(base, list(base.model_fields), {})
    for model in models:
        kinds = get_args(model.model_fields["kind"].annotation)
        yield f"{'#' * depth} Kind {' or '.join(f'`{kind}`' for kind in kinds)}"
        yield class_text(model)
        yield render_table(model, [k for k in model.model_fields if k not in base.model_fields], {})


def render_table(model: Model, keys: list[str], described: dict[Model, str]) -> str:
    """Return a table of some of a model's keys, or nothing if there are none."""
    if not keys:
        return ""
    lines = ["| Key | Type and limits | Default | Meaning |", "|---|---|---|---|"]
    for key in keys:
        field, schema = model.model_fields[key], field_schemas(model)[key]
        default = "required" if field.is_required() else describe_default(schema.get("default"))
        meaning = field_texts(model).get(key, "")
        if models := find_models(field.annotation):
            where = link_section(described[models[0]]) if models[0] in described else None
            meaning += f" It takes the keys of {where}." if where else " Its keys are below."
        cells = (f"`{key}`", describe_type(schema), default, meaning)
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines)


def link_section(header: str) -> str:
    """Return a link to the first heading that reads `header`."""
    return f"[{header}](#{re.sub(r'[^a-z0-9_]', '', header)})"


def describe_default(value: object) -> str:
    """Spell a default as TOML would."""
    if value is None:
        return "unset"
    if value in ([], {}):
        return "empty"
    is_whole = isinstance(value, float) and value.is_integer()
    return f"`{json.dumps(int(value) if is_whole else value)}`"


def describe_type(schema: Schema) -> str:
    """Put a field's type and limits in words."""
    if "anyOf" in schema:
        choices = [choice for choice in schema["anyOf"] if choice.get("type") != "null"]
        return " or ".join(map(describe_type, choices))
    if "enum" in schema or "const" in schema:
        *others, last = (f'`"{word}"`' for word in schema.get("enum") or [schema["const"]])
        return f"{', '.join(others)} or {last}" if others else last
    if schema.get("pattern") == ID_PATTERN:
        return "id"
    if schema.get("format") == "path":
        return "path"
    type_ = schema.get("type", "object")
    name = (
        "number or [with a unit](#lengths-in-other-units)"
        if isinstance(type_, list)
        else TYPE_NAMES[type_]
    )
    if name == "list":
        return describe_list(schema)
    if "maxLength" in schema:
        return f"{name}, up to {schema['maxLength']:,} characters"
    limits = describe_limits(schema)
    return f"{name}, {limits}" if limits else name


def describe_list(schema: Schema) -> str:
    """Put a list's length in words, with its items' type where that is simple."""
    low, high = schema.get("minItems"), schema.get("maxItems")
    item = schema.get("items") or schema["prefixItems"][0]
    words = "list"
    if low and high:
        words += f" of {high}" if low == high else f" of {low} to {high:,}"
    elif high:
        words += f" of up to {high:,}"
    return words if item.get("type") == "array" else f"{words} ({describe_type(item)})"


def describe_limits(schema: Schema) -> str:
    """Put a number's range in words, or return nothing if it has none."""
    low, above, high = (
        f"{schema[key]:,.12g}" if key in schema else None
        for key in ("minimum", "exclusiveMinimum", "maximum")
    )
    if low:
        return f"{low} to {high}" if high else f"{low} or more"
    return ", ".join(filter(None, (above and f"over {above}", high and f"up to {high}")))


def find_models(annotation: Any) -> list[Model]:
    """Return the models in a field's type, through unions, lists and annotations."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in find_models(part)]


def find_undescribed(model: Model) -> Iterator[str]:
    """Yield the models and fields, from `model` down, that have no docstring."""
    if not class_text(model):
        yield model.__name__
    for name, field in model.model_fields.items():
        if name not in field_texts(model):
            yield f"{model.__name__}.{name}"
        for child in find_models(field.annotation):
            yield from find_undescribed(child)


@cache
def field_schemas(model: Model) -> dict[str, Schema]:
    """Return the JSON Schema of each field."""
    return model.model_json_schema()["properties"]


@cache
def field_texts(model: Model) -> dict[str, str]:
    """Return the docstring under each field that has one, inherited fields included."""
    texts = {}
    for base in reversed(model.__mro__):
        if issubclass(base, BaseModel) and base is not BaseModel:
            (definition,) = ast.parse(inspect.getsource(base)).body
            for statement, following in pairwise(definition.body):
                match statement, following:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        texts[name] = to_markdown(text)
    return texts


def class_text(model: Model) -> str:
    """Return a model's own docstring."""
    return to_markdown(model.__doc__ or "")


def to_markdown(docstring: str) -> str:
    """Join a docstring into one line, and turn each `docs/NAME.md` into a link."""
    return re.sub(r"docs/(([\w-]+)\.md)", r"[\2](\1)", " ".join(docstring.split()))


if __name__ == "__main__":
    PAGE.write_text(render_page(), encoding="utf-8")
