"""Explain what is wrong with a configuration file: its TOML syntax, then its keys and values.

No message repeats a line or free text from the file, since any may hold a password.
"""

import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from floodeye.config.base import ID_PATTERN
from floodeye.config.lengths import TypedLength, advise_on_unit_in_key, unit_at
from floodeye.errors import ConfigError, UsageError
from floodeye.text import nearest, one_line, quoted, suggestion
from floodeye.units import length_unit

MAX_LISTED_PROBLEMS = 100

Step = str | int
"""One step into the file's data: a key, or an index in a list."""

_PLAIN_MESSAGES = {
    "bool_type": "must be true or false, without quotes",
    "finite_number": "must be a finite number",
    "greater_than": "must be more than {gt:.10g}",
    "greater_than_equal": "must be {ge:.10g} or more",
    "int_type": "must be a whole number, without quotes",
    "less_than": "must be less than {lt:.10g}",
    "less_than_equal": "must be {le:.10g} or less",
    "path_type": "must be a path, in quotes",
    "string_too_long": "must have at most {max_length} characters",
    "string_type": "must be text, in quotes",
    "value_error": "{error}",
}
_ID_RULE = "must be 1 to 64 of A-Z, a-z, 0-9, '_', '.' and '-', and start with a letter or digit"
_CONVERT = "convert it to the unit that the key names, as 5 min is 300 for every_s"
_CREDENTIALS = re.compile(r"(?<=://)\S*@")

_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
_STRINGS_AND_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
_ASSIGNMENT = re.compile(r"\s*[\w.-]+\s*=")
_UNQUOTED_LENGTH = re.compile(
    r"""\s*(\w{1,40}_m(?:_per_h)?)\s*=\s*("?[-+]?[\d.][^#]*?[^\d\s.,#])\s*(#.*)?"""
)
_UNIT_IN_LIST = re.compile(r"""(?:[\[,]|_m\s*=|\{[^=]*=)\s*[-+]?[\d.]+\s*([^\W\d]+|['"])""")
_MAX_LINE_CHARACTERS = 2000
_MAX_SYNTAX_ERRORS = 20

# Matched against the line with its strings emptied and its comment removed.
_CAUSES_BY_LINE = {
    r"[\u2018-\u201f\xab\xbb]": 'curly quotes, as a word processor makes; use straight ones (")',
    r"[\u2010-\u2015\u2212]": "a typographic dash; use the plain minus sign (-)",
    r"[^\S \t]|\u200b": "an invisible or non-breaking space; type the line again",
    r"^\s*```": "a code fence, copied from a web page; remove the line",
    r"^\s*(;|//)": "a comment starts with #",
    r"=\s*[-+]?[\d.]+,\d": "a comma in a number; write 0.75 or 1800, not 0,75 or 1,800",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side, as in 0.5",
    r"[=\[,]\s*[-+]?0\d+\s*([,\]]|$)": "a leading zero or a decimal comma; write 5, or 0.05",
    r"=\s*[-+]?[\d.]+\s+\d": "a space in a number; write 1800, not 1 800",
    r"=\s*[-+]?[\d.]+\s*[a-zA-Z/%]+\s*$": f"a unit after a number; {_CONVERT}",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*$": "write true or false, in lower case",
    r"=\s*$": "the value is missing; give one or remove the line",
    r"=\s*[A-Za-z/~%.]": 'text needs quotes, as in id = "creek"',
    r"""^[^"']*["'][^"']*$""": "a quote is not closed",
    r";": "a semicolon; separate values with commas",
    r"^\s*\w+\s*:": "write key = value, with an equals sign",
}
# Matched against the parser's own message.
_CAUSES_BY_MESSAGE = {
    "Cannot overwrite": "this key or section is given twice; keep one",
    "Cannot declare": "this section is given twice; [[cameras]] and the like take double brackets",
    "Unclosed array": "a comma or a closing ] is missing, here or just above",
    "Expected '='": "expected key = value; a title or a note starts with #",
}


@dataclass(frozen=True)
class Problem:
    """One error or warning, with the key that it concerns, as in `gauges[staff].region`."""

    key: str
    message: str

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


def make_config_error(origin: object, problems: Iterable[Problem | str]) -> ConfigError:
    """Return one error that lists all `problems` under the name of their file, a line each."""
    lines = list(dict.fromkeys(map(str, problems)))
    heading = f"{origin} has {len(lines)} error{'s' if len(lines) > 1 else ''}:"
    if len(lines) > MAX_LISTED_PROBLEMS:
        lines[MAX_LISTED_PROBLEMS:] = [f"and {len(lines) - MAX_LISTED_PROBLEMS} more"]
    return ConfigError("\n  ".join([heading, *lines]))


@dataclass(frozen=True)
class ConfigNode:
    """A value in the file's raw data, with the type that the models expect of it.

    `key` names it as messages do, `step` leads to it from `parent`, and `description` completes the
    phrase "give ...".
    """

    value: Any
    expected: Any
    key: str = ""
    step: Step = ""
    parent: "ConfigNode | None" = None
    description: str | None = None

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that lead here from the top of the file."""
        return (*self.parent.steps, self.step) if self.parent else ()

    @property
    def types(self) -> list[Any]:
        """The types allowed here: several for a union."""
        return _union_members(self.expected)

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

    def find(self, location: Sequence[Step]) -> "ConfigNode":
        """Return the descendant at a pydantic error's location, which also names union branches."""
        place = self
        for step in location:
            if len(place.types) > 1:
                place = replace(place, expected=place.kinds.get(str(step)))
            else:
                place = place.child(step)
        return place

    def child(self, step: Step) -> "ConfigNode":
        """Return the entry under a key or at an index. Its value is None if the file has none."""
        if isinstance(step, int):
            return self._item(step)
        field = self.fields.get(step)
        name = step if re.fullmatch(r"[\w -]{1,64}", step) else "<key>"
        return ConfigNode(
            value=self.value.get(step) if isinstance(self.value, dict) else None,
            expected=field.annotation if field else None,
            key=f"{self.key}.{name}" if self.key else name,
            step=step,
            parent=self,
            description=field.description if field else None,
        )

    def _item(self, index: int) -> "ConfigNode":
        present = isinstance(self.value, list | tuple) and index < len(self.value)
        value = self.value[index] if present else None
        expected = next((get_args(type_)[0] for type_ in self.types if get_args(type_)), None)
        # People count from 1.
        return ConfigNode(
            value, expected, f"{self.key}[{get_entry_id(value) or index + 1}]", index, self
        )


def name_place(data: object, steps: Sequence[Step]) -> str:
    """Return the key by which messages name the value that `steps` lead to in raw `data`."""
    return reduce(ConfigNode.child, steps, ConfigNode(data, None)).key


def get_entry_id(entry: object) -> str | None:
    """Return the id of a raw entry in a list of sections, if it has a valid one."""
    name = entry.get("id") if isinstance(entry, dict) else None
    return name if isinstance(name, str) and re.fullmatch(ID_PATTERN, name) else None


def _union_members(annotation: Any) -> list[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _union_members(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [member for part in get_args(annotation) for member in _union_members(part)]
    return [] if annotation in (None, NoneType) else [annotation]


def _is_model(type_: Any) -> bool:
    return isinstance(type_, type) and issubclass(type_, BaseModel)


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    """Parse TOML. Raises ConfigError with the line and the likely cause of each syntax error."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise make_config_error(origin, _find_syntax_errors(text.split("\n"))) from None
    except (RecursionError, ValueError):
        raise make_config_error(origin, ["holds a number or a nest of lists too large"]) from None


def _find_syntax_errors(lines: list[str]) -> list[Problem]:
    """List several syntax errors, although the parser stops at the first.

    A faulty line that is a whole assignment is blanked in `lines`, and the text is parsed again.
    """
    problems: list[Problem] = []
    while len(problems) < _MAX_SYNTAX_ERRORS and (found := _find_first_syntax_error(lines)):
        number, message = found
        line = lines[number - 1][:_MAX_LINE_CHARACTERS]
        problems.append(Problem(f"line {number}", _guess_cause(line, message)))
        opens_list = re.search(r"[\[{]", _strip_strings_and_comment(line))
        if not _ASSIGNMENT.match(line) or opens_list or "Unclosed" in message:
            break
        lines[number - 1] = ""
    return problems


def _find_first_syntax_error(lines: list[str]) -> tuple[int, str] | None:
    text = "\n".join(lines)
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = _POSITION.fullmatch(str(error))
        last = text.rstrip().count("\n") + 1
        return (int(found[2] or last), found[1]) if found else (last, str(error))
    except (RecursionError, ValueError):
        pass  # reported once the errors before it are corrected
    return None


def _strip_strings_and_comment(line: str) -> str:
    return _STRINGS_AND_COMMENT.sub(lambda found: '""' if found[1] else "", line)


def _guess_cause(line: str, message: str) -> str:
    if "\\" in line and re.search("escape|hex", message, re.IGNORECASE):
        return "a backslash in double quotes; write paths with /, or use 'single quotes'"
    if cause := _explain_unquoted_length(line):
        return cause
    code = _strip_strings_and_comment(line)
    for pattern, cause in _CAUSES_BY_LINE.items():
        if re.search(pattern, code):
            return cause
    for start, cause in _CAUSES_BY_MESSAGE.items():
        if message.startswith(start):
            return cause
    return f"not valid TOML ({message}); check this line and those above"


def _explain_unquoted_length(line: str) -> str | None:
    """Say how to quote a length that has a unit. Without the unit, feet would pass for metres."""
    advice = "a value with a unit needs quotes"
    if found := _UNQUOTED_LENGTH.fullmatch(line):
        key, typed = found[1], found[2]
        if typed.startswith('"'):  # the mark for inches has closed the quotes early
            typed = typed[1:].removesuffix('"') if typed.count('"') > 2 else ""
        with suppress(ValueError):
            TypedLength((key,), typed, unit_at([key]) or "m").convert()  # so it is no secret
            words = typed.replace("''", '"').replace("'", " ft ").replace('"', " in")
            return f'{advice}; write {key} = "{one_line(words)}"'
        if typed:
            example = "6 in/h" if key.endswith("_h") else "3.0 ft"
            return f'{advice}, as in {key} = "{example}"'
    units = _UNIT_IN_LIST.findall(_strip_strings_and_comment(line))
    return f'{advice}, as in "3.0 ft"' if any(map(length_unit, units)) else None


def explain_error(error: ErrorDetails, place: ConfigNode) -> Problem | None:
    """Put a pydantic error in plain words. Return None if it only follows from another error."""
    match error["type"]:
        case "missing" if isinstance(place.step, int) and place.parent:
            return _explain_length(place.parent, error)
        case "extra_forbidden":
            return explain_unknown_key(place)
        case "too_short" | "too_long":
            return _explain_length(place, error)
        case "union_tag_invalid" | "union_tag_not_found":
            return _explain_kind(place)
    return Problem(place.key, _CREDENTIALS.sub("***@", _reword(error, place)))


def explain_unknown_key(place: ConfigNode) -> Problem:
    """Report an unknown key, with the key that was probably meant or the section it belongs in."""
    section = place.parent or place
    what = "section" if _is_section(place.value) else "key"
    if advice := advise_on_unit_in_key(str(place.step), section.fields.__contains__):
        return Problem(place.key, f"unknown key; {advice}")
    home = _find_section_for(str(place.step), section)
    if home and not nearest(place.step, section.fields):
        return Problem(place.key, f"{what} in the wrong place; move it under {home}")
    return Problem(place.key, f"unknown {what}; {suggestion(place.step, section.fields)}")


def _reword(error: ErrorDetails, place: ConfigNode) -> str:
    context = error.get("ctx", {})
    match error["type"]:
        case "missing":
            return _explain_missing(place)
        case "literal_error":
            return _explain_choice(place.value, _list_choices(place))
        case "float_type":
            return _explain_number(place)
        case "string_pattern_mismatch" if context["pattern"] == ID_PATTERN:
            return _ID_RULE
        case "model_type" | "model_attributes_type" | "dict_type" | "tuple_type" | "list_type":
            return _explain_shape(place)
        case known if known in _PLAIN_MESSAGES:
            return _PLAIN_MESSAGES[known].format(**context)
    return error["msg"].replace("Input should", "must")


def _section_header(place: ConfigNode) -> str | None:
    """Return the line that opens this section in TOML, or None if it is not a section."""
    name = re.sub(r"\[.*?\]", "", place.key)
    if place.fields:
        return f"[[{name}]]" if isinstance(place.step, int) else f"[{name}]"
    return f"[[{name}]]" if place.child(0).fields else None


def _list_choices(place: ConfigNode) -> list[str]:
    return [word for type_ in place.types for word in get_args(type_) if isinstance(word, str)]


def _explain_missing(place: ConfigNode) -> str:
    if header := _section_header(place):
        return f"missing; add a section {header}"
    if choices := _list_choices(place):
        return f"missing; choose from {', '.join(choices)}"
    return f"missing; give {place.description}" if place.description else "missing; add this key"


def _is_section(value: object) -> bool:
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _find_section_for(key: str, stray: ConfigNode) -> str | None:
    """Return the header of another section that takes `key`.

    In TOML a key joins the header above it, so it is easily put in the wrong section.
    """
    root = stray
    while root.parent:
        root = root.parent
    for name in root.fields:
        section = root.child(name)
        takes_it = key in (section.fields or section.child(0).fields)
        if takes_it and _section_header(section) != _section_header(stray):
            return _section_header(section)
    return None


def _explain_choice(value: object, choices: list[str]) -> str:
    return f"{quoted(value)} is not known; {suggestion(value, choices)}"


def _explain_kind(place: ConfigNode) -> Problem:
    kind = place.child("kind")
    if kind.value is None:
        return Problem(kind.key, f"missing; choose from {', '.join(place.kinds)}")
    return Problem(kind.key, _explain_choice(kind.value, list(place.kinds)))


def _explain_number(place: ConfigNode) -> str:
    if isinstance(place.value, bool):
        return "must be a number, not true or false"
    if not isinstance(place.value, str):
        return "must be a number"
    if unit := unit_at(place.steps):
        try:
            TypedLength(place.steps, place.value, unit).convert()
        except ValueError as error:
            return str(error)
    plain = "must be a plain number like 0.75, with no quotes or decimal comma"
    return f"{plain}; {_CONVERT}" if re.search(r"\d\s*[^\W\d]", place.value) else plain


def _explain_shape(place: ConfigNode) -> str:
    if header := _section_header(place):
        return f"must be a section that starts with the line {header}"
    return "must be a list in square brackets" + _describe_content(place)


def _describe_content(place: ConfigNode) -> str:
    """Say what the list at `place`, or the list around it, should hold."""
    description = place.description or (place.parent.description if place.parent else None)
    return f"; give {description}" if description else ""


def _explain_length(place: ConfigNode, error: ErrorDetails) -> Problem | None:
    count, context = len(place.value or ()), error.get("ctx", {})
    items = get_args(place.types[0]) if place.types else ()
    if len(items) > 1 and ... not in items:
        hint = (
            "; decimals take a point, not a comma"
            if count > len(items)
            else _describe_content(place)
        )
        return Problem(place.key, f"needs {len(items)} values, has {count}{hint}")
    if "max_length" in context:
        return Problem(place.key, f"takes at most {context['max_length']} entries, has {count}")
    minimum = context.get("min_length", 1)
    if count >= minimum:
        return None  # pydantic counts only the valid entries
    return Problem(
        place.key, f"needs at least {minimum} entries, has {count}{_describe_content(place)}"
    )


@contextmanager
def noting_problem(problems: list[Problem], key: str) -> Iterator[None]:
    """Catch a UsageError, and add it to `problems` under a configuration key."""
    try:
        yield
    except UsageError as error:
        problems.append(Problem(key, str(error)))
