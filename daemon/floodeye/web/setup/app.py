"""The set-up's application and the routes of its steps Camera, Gauge and Trial.

Pages post their forms by script. A POST answers in JSON: `go` is the page to open next, and `said`
a message to show under the form.
"""

from pathlib import Path

import cv2
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError

from floodeye.arrays import Frame
from floodeye.errors import FloodeyeError, UsageError
from floodeye.formats.calibrations import read_calibration
from floodeye.web.access import Access
from floodeye.web.app import make_app
from floodeye.web.guard import require_login
from floodeye.web.setup import cameras, gauges, settings, station_routes
from floodeye.web.setup.control_points import set_calibration
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.running import StationRunner
from floodeye.web.setup.trial import run_trial
from floodeye.web.setup.workspace import (
    STEPS,
    Json,
    Posted,
    SetupWorkspace,
    go_to,
    locked_workspace,
    render_step,
)

MAX_UPLOAD_BYTES = 200_000_000
_HERE = Path(__file__).parent

# Even looking needs a login, since the pages show the station's settings.
router = APIRouter(dependencies=[Depends(require_login)])


def make_setup_app(draft: StationDraft, runner: StationRunner, access: Access) -> FastAPI:
    """Return the application that edits this draft, and starts its station through `runner`."""
    app = make_app("Set-up", access, _HERE / "templates", _HERE / "static", MAX_UPLOAD_BYTES)
    app.state.workspace = SetupWorkspace(draft, runner)
    app.state.templates.globals |= {
        "draft": draft,
        "steps": STEPS,
        "describe_range": gauges.describe_range,
        "file_only_kinds": settings.FILE_ONLY_KINDS,
        "pairs": lambda ids: [(id_, id_) for id_ in ids],
        "length_text": settings.length_text,
    }
    app.include_router(router)
    app.include_router(station_routes.router)
    return app


@router.get("/")
def show_first_step(request: Request, camera: str | None = None) -> Response:
    """Go to the first step of a new station, or show the camera of one that has begun."""
    with locked_workspace(request) as work:
        if work.draft.on_disk is None and not work.draft.changed:
            return RedirectResponse("/station", 303)
    return show_camera(request, camera)


@router.get("/camera")
def show_camera(request: Request, camera: str | None = None) -> Response:
    """Show a camera's form and pictures. An empty `camera` asks for a new one."""
    with locked_workspace(request) as work:
        draft, ids = work.draft, work.draft.ids("cameras")
        wanted = (work.select_gauge("").get("camera"), *ids) if camera is None else (camera,)
        id_ = next((one for one in wanted if one in ids), "")
        table = draft.entry("cameras", id_) if id_ else {}
        return render_step(
            request,
            "Camera",
            station=draft.data.get("station", {}),
            camera=table,
            source=cameras.source_field(table.get("source")),
            picture=work.pictures.get(id_),
            gauges=draft.gauges_of(id_),
        )


@router.post("/camera")
def change_camera(request: Request, form: Posted) -> Json:
    """Add or change a camera; with `look`, fetch a picture too."""
    with locked_workspace(request) as work:
        draft = work.draft
        id_ = form["camera"] or settings.read_new_id(draft, "cameras", form["name"])
        if not (form["camera"] or form["source"].strip() or form.footage(draft)):
            raise UsageError("Give the camera's address or folder, or start from a file")
        if "timezone" in form.fields:
            settings.set_camera_zone(draft, form["timezone"])
        still = cameras.set_camera(draft, id_, form.fields)
        if form["look"]:
            burst = cameras.take_burst(draft, id_, form.footage(draft) or still, single=True)
            work.pictures[id_] = cameras.first_frame(burst)
        return go_to("/camera", camera=id_)


@router.post("/camera/remove")
def remove_camera(request: Request, form: Posted) -> Json:
    """Remove a camera that nothing uses."""
    with locked_workspace(request) as work:
        work.draft.remove("cameras", form["camera"])
        work.pictures.pop(form["camera"], None)
        return go_to("/camera")


@router.get("/picture")
def send_picture(request: Request, camera: str) -> Response:
    """Send the picture that was last fetched from a camera."""
    with locked_workspace(request) as work:
        return _jpeg_response(work.pictures.get(camera))


@router.get("/reference")
def send_reference(request: Request, camera: str) -> Response:
    """Send a camera's reference picture."""
    with locked_workspace(request) as work:
        return _jpeg_response(cameras.read_reference(work.draft, camera))


@router.post("/reference")
def use_as_reference(request: Request, form: Posted) -> Json:
    """Make the fetched picture the reference, and give the camera a gauge if it has none."""
    with locked_workspace(request) as work:
        draft, id_ = work.draft, form["camera"]
        if id_ not in work.pictures:
            raise UsageError("There is no new picture; show one first")
        if not draft.gauges_of(id_):
            gauges.add_gauge(draft, form["name"], id_)
        cameras.set_reference(draft, id_, work.pictures.pop(id_))
        return go_to("/gauge", gauge=draft.gauges_of(id_)[0])


@router.get("/gauge")
def show_gauge(request: Request, gauge: str = "") -> Response:
    """Show the reference picture for marking, or the error that prevents it."""
    with locked_workspace(request) as work:
        draft, table = work.draft, work.select_gauge(gauge)
        try:
            if not table:
                raise UsageError("Take a reference picture first, under Camera.")
            height, width = cameras.read_reference(draft, table.get("camera", "")).shape[:2]
            marking = gauges.load_marking(draft, table["id"])
        except FloodeyeError as error:
            text = draft.error_text(error)
            return render_step(request, "Gauge", gauge=table, marking=None, error=text)
        surface = table.get("surface", {})
        survey = surface.get(
            "file", "the points in the station file" if "points" in surface else ""
        )
        values = {"marking": marking, "width": width, "height": height, "survey": survey}
        return render_step(request, "Gauge", gauge=table, **values)


@router.post("/gauge")
def add_gauge(request: Request, form: Posted) -> Json:
    """Add an unmarked gauge."""
    with locked_workspace(request) as work:
        return go_to("/gauge", gauge=gauges.add_gauge(work.draft, form["name"], form["camera"]))


@router.post("/gauge/remove")
def remove_gauge(request: Request, form: Posted) -> Json:
    """Remove a gauge that nothing uses."""
    with locked_workspace(request) as work:
        work.draft.remove("gauges", form["gauge"])
        return go_to("/gauge")


@router.post("/marking")
def change_marking(request: Request, form: Posted) -> Json:
    """Store what is drawn on the gauge page, and answer with its fit."""
    with locked_workspace(request) as work:
        draft, id_ = work.draft, form["gauge"]
        if form["edition"] != draft.edition:
            raise UsageError("The set-up has changed since this page was opened; load it again")
        reference = cameras.read_reference(draft, draft.camera_of(id_))
        try:
            marking = gauges.Marking.model_validate_json(form["marking"])
        except ValidationError:
            draft.unfinished[id_] = "It has too many points, or a value that is too long."
            raise UsageError(draft.unfinished[id_]) from None
        return gauges.apply_marking(draft, id_, marking, reference)


@router.post("/survey")
def upload_survey(request: Request, form: Posted) -> Json:
    """Take a survey of the ground, a lens calibration, or both.

    They come only by upload: a table's errors quote it, so none is read by name from the station.
    """
    with locked_workspace(request) as work:
        draft, id_ = work.draft, form["gauge"]
        camera_id = draft.camera_of(id_)
        if not form.uploads:
            raise UsageError("Choose a file first")
        if survey := form.uploads.get("survey"):
            gauges.set_survey(draft, id_, survey)
        if lens := form.uploads.get("lens"):
            set_calibration(draft, camera_id, read_calibration(lens))
        return go_to("/gauge", gauge=id_)


@router.get("/trial")
def show_trial(request: Request, gauge: str = "") -> Response:
    """Show a gauge's last trial, if it still holds."""
    with locked_workspace(request) as work:
        table = work.select_gauge(gauge)
        return render_step(request, "Trial", gauge=table, trial=work.current_trial(work.gauge_id))


@router.post("/trial")
def try_gauge(request: Request, form: Posted) -> Json:
    """Measure a file or the camera's newest burst."""
    with locked_workspace(request) as work:
        draft, id_ = work.draft, form["gauge"]
        work.trials[id_] = draft.text, run_trial(draft, id_, form.footage(draft))
        return go_to("/trial", gauge=id_)


@router.get("/overlay")
def send_overlay(request: Request, gauge: str) -> Response:
    """Send the trial's reading, drawn on its picture."""
    with locked_workspace(request) as work:
        trial = work.current_trial(gauge)
        return _jpeg_response(trial.overlay if trial else None)


@router.get("/sample")
def send_sample(request: Request, gauge: str, number: int) -> Response:
    """Send the overlay of one of the trial's earlier pictures."""
    with locked_workspace(request) as work:
        sample = work.trial_sample(gauge, str(number))
        return _jpeg_response(sample.overlay if sample else None)


@router.post("/sample")
def use_sample_as_reference(request: Request, form: Posted) -> Json:
    """Make one of the trial's earlier pictures the reference."""
    with locked_workspace(request) as work:
        draft, id_ = work.draft, form["gauge"]
        if not (sample := work.trial_sample(id_, form["number"])):
            raise UsageError("The set-up has changed since this trial; measure again")
        frame = cameras.first_frame(sample.files.burst())
        cameras.set_reference(draft, draft.camera_of(id_), frame)
        return go_to("/gauge", gauge=id_)


def _jpeg_response(frame: Frame | None) -> Response:
    if frame is None:
        return Response(status_code=404)
    content = cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()
    return Response(content, media_type="image/jpeg")
