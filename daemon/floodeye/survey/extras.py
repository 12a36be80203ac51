"""Say what to install, before a survey command imports what a station does not have."""

from importlib.util import find_spec
from typing import Literal

from floodeye.errors import UsageError

_SURVEY = ("rasterio", "scipy")
_MODULES = {"survey": _SURVEY, "bathymetry": (*_SURVEY, "torch")}


def require(extra: Literal["survey", "bathymetry"]) -> None:
    if absent := [name for name in _MODULES[extra] if find_spec(name) is None]:
        raise UsageError(
            f"this command needs {' and '.join(absent)}; "
            f"in floodeye's source folder, run `pip install '.[{extra}]'`"
        )
