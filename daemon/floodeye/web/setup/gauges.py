"""Turn what is drawn and typed over the reference picture into a gauge of the draft, and back."""

import math
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from floodeye.arrays import Frame
from floodeye.calibration.surfaces import fit_marks
from floodeye.config.gauges import CrossSectionSurface, TerrainSurface
from floodeye.config.model import Config
from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.formats.surfaces import read_survey
from floodeye.formats.surveys import UnplacedSurveyError
from floodeye.level.gauge import CompiledGauge, compile_gauges
from floodeye.web.hydrograph import round_step
from floodeye.web.setup.control_points import load_calibration, load_control_points, set_pose
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.settings import (
    length_text,
    read_length,
    read_new_id,
    read_optional_length,
    read_optional_number,
)
from floodeye.web.setup.toml_edit import assign, ensure_entry, ensure_table, find_entry

MAX_CONTOURS = 14
POINTS_PER_CONTOUR = 40
MIN_CHECKABLE_MARKS = 4
_UNMARKED = "It is not marked yet."
_Pixel = Annotated[float, Field(ge=-1e6, le=1e6)]


class Marking(BaseModel):
    """The state of the gauge page, as its script sends it.

    Typed values stay text, so that half-finished work survives a change of page. `check` says why
    a person must look at the points; the page empties it when they have.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_max_length=200)

    kind: Literal["marks", "cross_section", "terrain"] = "marks"
    region: list[tuple[_Pixel, _Pixel]] = Field([], max_length=1000)
    marks: list[tuple[_Pixel, _Pixel, str]] = Field([], max_length=1000)
    controls: list[tuple[_Pixel, _Pixel, str, str, str]] = Field([], max_length=100)
    gauge_zero: str = ""
    bearing: str = ""
    unit: str = ""
    order: str = ""
    start_east: str = ""
    start_north: str = ""
    end_east: str = ""
    end_north: str = ""
    section_bearing: str = ""
    reference_level: str = ""
    check: str = ""


def add_gauge(draft: StationDraft, name: str, camera_id: str) -> str:
    """Add an unmarked gauge to a camera, and return its id."""
    id_ = read_new_id(draft, "gauges", name)
    draft.entry("cameras", camera_id)
    with draft.editing() as document:
        assign(ensure_entry(document, "gauges", id_), camera=camera_id)
    draft.unfinished[id_] = _UNMARKED
    return id_


def gauge_config(draft: StationDraft, gauge_id: str) -> Config:
    """Return a configuration with only this gauge and its camera."""
    camera = draft.entry("cameras", draft.camera_of(gauge_id))
    return draft.config(cameras=[camera], gauges=[draft.entry("gauges", gauge_id)])


def describe_range(gauge: CompiledGauge, display: Display) -> str:
    """Return a sentence on the levels that a gauge sees, and how finely."""
    mm_per_px = 1000 * gauge.height_map.m_per_px
    low, high = display.convert(gauge.low_m), display.convert(gauge.high_m)
    return f"Sees {low:.3f} to {high:.3f} {display.unit}, at {mm_per_px:.1f} mm a pixel."


def load_marking(draft: StationDraft, gauge_id: str) -> dict[str, Any]:
    """Return a gauge's marking as JSON values: the last one drawn, or else the file's."""
    if gauge_id in draft.markings:
        return deepcopy(draft.markings[gauge_id])
    gauge, unit = draft.entry("gauges", gauge_id), draft.unit
    try:
        surface = gauge.get("surface", {})
        marking = Marking(
            kind=surface.get("kind", "marks"),
            region=gauge.get("region", []),
            marks=[(x, y, length_text(level, unit)) for x, y, level in surface.get("marks", [])],
            bearing=str(surface.get("bank_bearing_deg", "")),
            reference_level=length_text(gauge.get("reference_level_m", ""), unit),
            **_load_file_fields(surface),
            **_load_pose_fields(draft, gauge.get("camera", "")),
        )
    except (ValueError, TypeError, AttributeError):
        raise UsageError(f"Gauge {gauge_id} is garbled in the file; see `floodeye check`") from None
    return marking.model_dump(mode="json")


def _load_file_fields(surface: dict[str, Any]) -> dict[str, Any]:
    fields = {key: surface.get(key, "") for key in ("unit", "order")}
    for end in ("start", "end"):
        fields[f"{end}_east"], fields[f"{end}_north"] = map(str, surface.get(f"{end}_m", ("", "")))
    return fields | {"section_bearing": str(surface.get("section_bearing_deg", ""))}


def _load_pose_fields(draft: StationDraft, camera_id: str) -> dict[str, Any]:
    with suppress(UsageError):  # the fit reports it, if this gauge needs the calibration
        if (calibration := load_calibration(draft, camera_id)) and calibration.pose:
            controls = load_control_points(draft, camera_id)
            return {"controls": controls, "gauge_zero": str(calibration.pose.gauge_zero_m)}
    return {}


def apply_marking(
    draft: StationDraft, gauge_id: str, marking: Marking, reference: Frame
) -> dict[str, Any]:
    """Store a marking in the draft, and compile the gauge.

    Returns what the page shows: residuals and contour lines, or the `problem` that is in the way.
    """
    draft.markings[gauge_id] = marking.model_dump(mode="json")
    draft.unfinished[gauge_id] = _UNMARKED
    answer: dict[str, Any] = {}
    try:
        if marking.kind != "marks":
            answer |= _apply_control_points(draft, draft.camera_of(gauge_id), marking, reference)
        _write_gauge(draft, gauge_id, marking)
        config = gauge_config(draft, gauge_id)
        gauge = compile_gauges(config, config.cameras[0], reference)[gauge_id]
        display = config.station.site.display
        answer |= {"summary": describe_range(gauge, display), "lines": _contours(gauge, display)}
    except UsageError as error:
        problem = draft.error_text(error).removeprefix(f"gauges[{gauge_id}].")
        draft.unfinished[gauge_id] = problem
        return answer | {"problem": problem}
    if marking.check:
        draft.unfinished[gauge_id] = marking.check
    else:
        del draft.unfinished[gauge_id]
    return answer | (_describe_marks(marking, draft.unit) if marking.kind == "marks" else {})


def set_survey(draft: StationDraft, gauge_id: str, file: Path) -> None:
    """Check an uploaded cross-section or terrain model, and make it the gauge's surface."""
    kind = load_marking(draft, gauge_id)["kind"]
    if kind == "marks":
        raise UsageError("Marks need no survey; first choose a cross-section or a terrain model")
    model = TerrainSurface if kind == "terrain" else CrossSectionSurface
    with suppress(UnplacedSurveyError):  # the page asks for the rest when the gauge is compiled
        read_survey(model(kind=kind, file=file))
    stem = f"{gauge_id}-{kind.replace('_', '-')}"
    name = draft.stage(stem, file.suffix.lower(), file.read_bytes())
    with draft.editing() as document:
        surface = _ensure_surface(find_entry(document, "gauges", gauge_id), kind)
        assign(surface, file=name, points=None)


def _apply_control_points(
    draft: StationDraft, camera_id: str, marking: Marking, reference: Frame
) -> dict[str, Any]:
    """Fit the pose. Control points belong to the camera, so its other gauges get them too."""
    shared = marking.model_dump(mode="json", include={"controls", "gauge_zero"})
    for id_ in draft.markings.keys() & draft.gauges_of(camera_id):
        draft.markings[id_] |= shared
    gauge_zero_m = read_optional_length(marking.gauge_zero, "The height of level 0") or 0.0
    size_px = reference.shape[1], reference.shape[0]
    return set_pose(draft, camera_id, marking.controls, gauge_zero_m, size_px)


def _write_gauge(draft: StationDraft, gauge_id: str, marking: Marking) -> None:
    if len(marking.region) < 3:
        raise UsageError("Click three or more corners of the region")
    level_m = read_optional_length(marking.reference_level, "The reference's level", draft.unit)
    with draft.editing() as document:
        gauge = find_entry(document, "gauges", gauge_id)
        assign(gauge, region=[list(corner) for corner in marking.region], reference_level_m=level_m)
        surface = _ensure_surface(gauge, marking.kind)
        if marking.kind == "marks":
            assign(surface, marks=_read_marks(marking, draft.unit))
        elif "file" not in surface and "points" not in surface:
            raise UsageError("Upload the survey of the ground")
        else:
            assign(surface, **_read_survey_keys(marking))


def _read_survey_keys(marking: Marking) -> dict[str, Any]:
    keys: dict[str, Any] = {"unit": marking.unit or None, "order": marking.order or None}
    if marking.kind == "terrain":
        return keys
    return keys | {
        "start_m": _read_position(marking.start_east, marking.start_north, "The first row's"),
        "end_m": _read_position(marking.end_east, marking.end_north, "The last row's"),
        "section_bearing_deg": read_optional_number(marking.section_bearing, "The line's bearing"),
        "bank_bearing_deg": read_optional_number(marking.bearing, "The bearing"),
    }


def _read_position(east: str, north: str, whose: str) -> list[float] | None:
    if not (east + north).strip():
        return None
    return [read_length(east, f"{whose} easting"), read_length(north, f"{whose} northing")]


def _ensure_surface(gauge: Any, kind: str) -> Any:
    """Return the gauge's surface table, emptied if it was of another kind."""
    surface = ensure_table(gauge, "surface")
    if surface.get("kind") != kind:
        assign(surface, **{key: None for key in surface if key != "kind"}, kind=kind)
    return surface


def _read_marks(marking: Marking, unit: str) -> list[list[float]]:
    if len(marking.marks) < 2:
        raise UsageError("Click two or more marks, and type their levels")
    numbered = enumerate(marking.marks, 1)
    return [
        [x, y, read_length(text, f"The level of mark {n}", unit)] for n, (x, y, text) in numbered
    ]


def _describe_marks(marking: Marking, unit: str) -> dict[str, Any]:
    marks = np.array(_read_marks(marking, unit))
    residuals_m = fit_marks(marks)[0](marks[:, :2]) - marks[:, 2]
    notes = []
    if len(marks) < MIN_CHECKABLE_MARKS:
        notes.append("With so few marks a mistyped level cannot show; add more.")
    return {"misses": [f"{abs(one) * 1000:.0f} mm" for one in residuals_m], "notes": notes}


def _contours(gauge: CompiledGauge, display: Display) -> list[dict[str, Any]]:
    """Return labelled lines at round levels, from the very rows that the gauge is read on."""
    step, decimals = round_step(display.convert(gauge.high_m - gauge.low_m) / MAX_CONTOURS)
    step_m, contours = step / display.convert(1), []
    for count in range(math.ceil(gauge.low_m / step_m), math.floor(gauge.high_m / step_m) + 1):
        level_m = count * step_m
        line = gauge.level_rows.line(gauge.level_rows.row_at(level_m)).astype(float)
        if len(line) > 1:
            kept = np.unique(np.linspace(0, len(line) - 1, POINTS_PER_CONTOUR).astype(int))
            points = line[kept].round(2).tolist()
            label = f"{count * step:.{decimals}f} {display.unit}"
            contours.append({"label": label, "points": points})
    return contours
