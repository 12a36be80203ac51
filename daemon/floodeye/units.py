"""Units, and values typed with one, such as `3.0 ft`, `3,0 m`, `3' 6"` or `1200 cfs`."""

import re
import unicodedata

METRES = {
    "m": 1.0,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "in": 0.0254,
    "usft": 1200 / 3937,
    "dm": 0.1,
    "km": 1000.0,
}
"""The length of each unit, in metres. `usft` is the US survey foot."""

# English, French, German, Spanish, Portuguese, Italian, Dutch, Nordic, Polish and Czech.
_METRE = "metre metres meter meters metern metro metros metri metr metry metrow metru metria"
_SPELLINGS = {
    "m": _METRE,
    "cm": " ".join(f"centi{w} zenti{w} centy{w} sentti{w}" for w in _METRE.split()),
    "mm": " ".join(f"milli{w} mili{w}" for w in _METRE.split()),
    "dm": " ".join(f"deci{w} dezi{w}" for w in _METRE.split()),
    "km": " ".join(f"kilo{w}" for w in _METRE.split()),
    "ft": "foot feet ift intlft internationalfoot internationalfeet pied pieds fuss pie pies pes "
    "piede piedi voet fot fod",
    "in": "inch inches pouce pouces zoll pulgada pulgadas polegada polegadas pollice pollici",
    "usft": "ftus sft usfoot usfeet footus feetus surveyft surveyfoot surveyfeet ussurveyft "
    "ussurveyfoot ussurveyfeet",
}
LENGTH_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
"""The key in `METRES` for each spelling: in lower case, without accents, spaces or stops."""

_HOURS = (
    dict.fromkeys(("h", "hr", "hour", "heure", "std", "stunde", "hora", "ora", "uur"), 1.0)
    | dict.fromkeys(("min", "minute", "minuto", "minuut"), 1 / 60)
    | dict.fromkeys(("d", "day", "jour", "tag", "dia", "giorno", "dag"), 24.0)
)
_DISCHARGES_M3_S = (
    dict.fromkeys(("m3/s", "cms", "cumec", "cumecs"), 1.0)
    | dict.fromkeys(("ft3/s", "cuft/s", "cfs", "cusec", "cusecs"), METRES["ft"] ** 3)
    | {"kcfs": 1000 * METRES["ft"] ** 3, "l/s": 0.001}
)
_VELOCITIES_M_S = {"m/s": 1.0, "cm/s": 0.01, "ft/s": METRES["ft"], "km/h": 1 / 3.6}
_LONGEST = 64
# Word processors and phones curl the marks for feet and inches, and lengthen the minus sign.
_MARKS = str.maketrans(
    dict.fromkeys("\u2018\u2019\u2032\u00b4", "'")
    | dict.fromkeys("\u201c\u201d\u2033", '"')
    | dict.fromkeys("\u2212\u2013", "-")
)
_NUMBER = r"(?:[0-9][0-9.,]*|[.,][0-9]+)(?:e[+-]?[0-9]{1,2})?"
_LENGTH = re.compile(rf"(?P<number>{_NUMBER}) ?(?P<unit>[a-z][a-z ._]*|'|\")?")
_FEET_AND_INCHES = re.compile(
    rf"(?P<feet>[0-9]+) ?(?:'|ft\.?|foot|feet)[ -]*(?P<inches>{_NUMBER})"
    r"(?:[ -](?P<above>[0-9]{1,2})/(?P<below>2|4|8|16|32))? ?(?:\"|in\.?|inch|inches)?"
)
_RATE = re.compile(r"(?P<length>.+?) ?(?:/| per | par | pro | por ) ?(?P<time>[a-z]+)\.?")
_FLOW = re.compile(rf"(?P<sign>[+-]?)(?P<number>{_NUMBER}) ?(?P<unit>[a-z].*)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:(,)[0-9]{3})+\.[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+,\d*")
_EITHER_WAY = re.compile(r"([1-9][0-9]{0,2})([.,])([0-9]{3})")
_NO_LENGTH = 'give metres, or a length with its unit, such as "90 cm" or "3.0 ft"'
_NO_RATE = 'give metres an hour, or a rate with its units, such as "15 cm/h" or "6 in/h"'


def length_unit(text: str) -> str | None:
    """Return the key in `METRES` of the unit that `text` spells, as "ft" for "Feet", or None."""
    plain = _fold(text)
    return {"'": "ft", '"': "in"}.get(plain) or LENGTH_WORDS.get(re.sub(r"[ ._()-]", "", plain))


def parse_length(text: str) -> float:
    """Return a typed length in metres. A bare number is in metres already.

    Raises ValueError with the fix. Its message repeats only digits, never other text.
    """
    plain = _fold(text) if len(text) <= _LONGEST else ""
    sign = -1 if plain.startswith("-") else 1
    plain = plain[1:].lstrip() if plain.startswith(("+", "-")) else plain
    if match := _FEET_AND_INCHES.fullmatch(plain):
        inches = _parse_number(match["inches"], "in")
        inches += int(match["above"] or 0) / int(match["below"] or 1)
        if inches >= 12:
            raise ValueError('the inches after feet must be under 12, as in "3 ft 6 in"')
        metres = int(match["feet"]) * METRES["ft"] + inches * METRES["in"]
    elif (match := _LENGTH.fullmatch(plain)) and (unit := length_unit(match["unit"] or "m")):
        metres = _parse_number(match["number"], unit) * METRES[unit]
    else:
        raise ValueError(_NO_LENGTH)
    # Rounded to a nanometre, so that 3 ft is shown as 0.9144 and not 0.9144000000000001.
    return round(sign * metres, 9)


def parse_rate(text: str) -> float:
    """Return a typed rate of rise or fall, such as `6 in/h`, in metres an hour.

    A bare number is in metres an hour already. Raises ValueError as `parse_length` does.
    """
    plain = _fold(text) if len(text) <= _LONGEST else ""
    if re.fullmatch(rf"[+-]?{_NUMBER}", plain):
        return parse_length(plain)
    match = _RATE.fullmatch(plain)
    if not match or match["time"] not in _HOURS or match["length"][-1].isdigit():
        raise ValueError(_NO_RATE)
    return round(parse_length(match["length"]) / _HOURS[match["time"]], 9)


def parse_discharge(text: str) -> float:
    """Return a typed discharge, such as `1200 cfs`, in m3/s. It works as `parse_length` does."""
    advice = 'give m3/s, or a discharge with its unit, such as "1200 cfs" or "500 l/s"'
    return _parse_flow(text, _DISCHARGES_M3_S, advice)


def parse_velocity(text: str) -> float:
    """Return a typed velocity, such as `8 ft/s`, in m/s. It works as `parse_length` does."""
    advice = 'give m/s, or a velocity with its unit, such as "8 ft/s" or "80 cm/s"'
    return _parse_flow(text, _VELOCITIES_M_S, advice)


PARSERS = {"m": parse_length, "m/h": parse_rate, "m3/s": parse_discharge, "m/s": parse_velocity}
"""The function that reads typed text, for each unit in which floodeye holds values."""


def _parse_flow(text: str, factors: dict[str, float], advice: str) -> float:
    if not (match := _FLOW.fullmatch(_fold(text) if len(text) <= _LONGEST else "")):
        raise ValueError(advice)
    unit = re.sub(r"[ .^]", "", match["unit"] or "").replace("\u00b3", "3").replace("/sec", "/s")
    if unit and unit not in factors:
        raise ValueError(advice)
    factor = factors.get(unit, 1.0)
    # In a small unit, 1.200 may be a thousand and more, as it may in millimetres.
    number = _parse_number(match["number"], "mm" if factor < 0.1 else "m", advice)
    return round(number * factor * (-1 if match["sign"] == "-" else 1), 9)


def _parse_number(text: str, unit: str, advice: str = _NO_LENGTH) -> float:
    """Read digits with either decimal mark, unless the mark may as well group thousands."""
    if (match := _EITHER_WAY.fullmatch(text)) and (match[2] == "," or unit in ("cm", "mm")):
        whole, _, rest = match.groups()
        raise ValueError(
            f"{text} can be read two ways; write {whole}{rest}, or {whole}.{rest}0 for a fraction"
        )
    if match := _GROUPED.fullmatch(text):
        text = text.replace(match[1] or ".", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(advice) from None


def _fold(text: str) -> str:
    """Return `text` in lower case, with plain quotes, single spaces and no accents."""
    # A fraction or a power is left as it is: decomposed, 3½ would be 31/2, and 10² 102.
    parts = (
        char if char.isnumeric() else unicodedata.normalize("NFKD", char)
        for char in text.translate(_MARKS).casefold()
    )
    plain = "".join(char for char in "".join(parts) if not unicodedata.combining(char))
    return " ".join(plain.replace("''", '"').split())
