import subprocess
import sys

import pytest

from floodeye.errors import UsageError
from floodeye.survey.extras import require

STATION = """
import sys
import floodeye.station.daemon, floodeye.web.station.app
from floodeye.cli.main import app
app(["--help"], standalone_mode=False)
print("loaded:", *sorted({"rasterio", "torch", "scipy"} & set(sys.modules)))
"""


def test_neither_a_station_nor_the_help_loads_an_extra():
    printed = subprocess.check_output([sys.executable, "-c", STATION], text=True)
    assert "survey" in printed
    assert printed.endswith("loaded:\n")


@pytest.mark.parametrize(("module", "extra"), [("rasterio", "survey"), ("torch", "bathymetry")])
def test_a_missing_extra_says_what_to_install(monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UsageError, match=rf"{module}.*pip install '\.\[{extra}\]'"):
        require(extra)
