"""Parse TOML, and explain a slip of the pen. No line is repeated: it may hold a password."""

import re
import tomllib
from typing import Any

from floodeye.config.problems import Problem, config_error

_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
_STRINGS_AND_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
_ASSIGNMENT = re.compile(r"\s*[\w.-]+\s*=")
_LONGEST_LINE = 2000
_MOST_SLIPS = 20

# Matched against the line with its strings emptied and its comment removed.
_CAUSES = {
    r"[\u2018-\u201f\xab\xbb]": 'curly quotes, as a word processor makes; use straight ones (")',
    r"[\u2010-\u2015\u2212]": "a typographic dash; use the plain minus sign (-)",
    r"[^\S \t]|\u200b": "an invisible or non-breaking space; type the line again",
    r"^\s*```": "a code fence, copied from a web page; remove the line",
    r"^\s*(;|//)": "a comment starts with #",
    r"=\s*[-+]?[\d.]+,\d": "a comma in a number; write 0.75 or 1800, not 0,75 or 1,800",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side, as in 0.5",
    r"[=\[,]\s*[-+]?0\d+\s*([,\]]|$)": "a leading zero or a decimal comma; write 5, or 0.05",
    r"=\s*[-+]?[\d.]+\s+\d": "a space in a number; write 1800, not 1 800",
    r"=\s*[-+]?[\d.]+\s*[a-zA-Z/%]+\s*$": "a unit after a number; the key names the unit",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*$": "write true or false, in lower case",
    r"=\s*$": "the value is missing; give one or remove the line",
    r"=\s*[A-Za-z/~%.]": 'text needs quotes, as in id = "creek"',
    r"""^[^"']*["'][^"']*$""": "a quote is not closed",
    r";": "a semicolon; separate values with commas",
    r"^\s*\w+\s*:": "write key = value, with an equals sign",
}
# Matched against the parser's own message.
_COMPLAINTS = {
    "Cannot overwrite": "this key or section is given twice; keep one",
    "Cannot declare": "this section is given twice; [[cameras]] and the like take double brackets",
    "Unclosed array": "a comma or a closing ] is missing, here or just above",
    "Expected '='": "expected key = value; a title or a note starts with #",
}


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    """The data in `text`. Raises ConfigError with the line and likely cause of each slip."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise config_error(origin, _slips(text.split("\n"))) from None
    except (RecursionError, ValueError):
        raise config_error(origin, ["holds a number or a nest of lists too large"]) from None


def _slips(lines: list[str]) -> list[Problem]:
    """The parser stops at the first slip. Where that line stands alone, drop it and go on."""
    problems: list[Problem] = []
    while len(problems) < _MOST_SLIPS and (found := _first_slip(lines)):
        number, complaint = found
        line = lines[number - 1][:_LONGEST_LINE]
        problems.append(Problem(f"line {number}", _cause(line, complaint)))
        if (
            not _ASSIGNMENT.match(line)
            or re.search(r"[\[{]", _code(line))
            or "Unclosed" in complaint
        ):
            break
        lines[number - 1] = ""
    return problems


def _first_slip(lines: list[str]) -> tuple[int, str] | None:
    text = "\n".join(lines)
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = _POSITION.fullmatch(str(error))
        last = text.rstrip().count("\n") + 1
        return (int(found[2] or last), found[1]) if found else (last, str(error))
    except (RecursionError, ValueError):
        pass  # reported once the slips before it are mended
    return None


def _code(line: str) -> str:
    return _STRINGS_AND_COMMENT.sub(lambda found: '""' if found[1] else "", line)


def _cause(line: str, complaint: str) -> str:
    if "\\" in line and re.search("escape|hex", complaint, re.IGNORECASE):
        return "a backslash in double quotes; write paths with /, or use 'single quotes'"
    code = _code(line)
    causes = [cause for pattern, cause in _CAUSES.items() if re.search(pattern, code)]
    causes += [cause for start, cause in _COMPLAINTS.items() if complaint.startswith(start)]
    return causes[0] if causes else f"not valid TOML ({complaint}); check this line and those above"
