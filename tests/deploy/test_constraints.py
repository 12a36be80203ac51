import re
import runpy
import tomllib
from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.needs import CHECKOUT

LINES = (CHECKOUT / "deploy/constraints.txt").read_text().splitlines()[1:]


def test_every_line_is_a_plain_pin():
    assert LINES
    assert [line for line in LINES if not re.fullmatch(r"[a-z0-9-]+==\d[\w.]*", line)] == []


def test_the_pins_cover_all_that_a_station_installs():
    pins = dict(line.split("==") for line in LINES)
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    waiting = {*project["project"]["dependencies"], *project["build-system"]["requires"]}
    script = (CHECKOUT / "deploy/install.sh").read_text()
    extras = re.search(r"KNOWN_EXTRAS=\((.*?)\)", script)[1].split()
    assert extras == list(runpy.run_path(str(CHECKOUT / "deploy/pin.py"))["EXTRAS"])
    waiting.update(*(project["project"]["optional-dependencies"][extra] for extra in extras))
    waiting.add("psycopg-binary")
    while waiting:
        need = Requirement(waiting.pop())
        if need.marker and not need.marker.evaluate({"extra": ""}):
            continue
        name = canonicalize_name(need.name)
        assert name in pins, f"{need} has no pin; run `make constraints`"
        assert pins[name] in need.specifier, f"{need} excludes its pin; run `make constraints`"
        if version(name) == pins[name]:  # another release may have other needs
            waiting.update(requires(name) or [])
