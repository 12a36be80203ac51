"""What the set-up's routes share: the draft under its lock, the posted form, and the steps."""

import shutil
import tempfile
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import Depends, Request, Response
from starlette.datastructures import UploadFile

from floodeye.arrays import Frame
from floodeye.errors import FloodeyeError, UsageError
from floodeye.web.rendering import render
from floodeye.web.setup.cameras import find_footage
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.running import StationRunner
from floodeye.web.setup.targets import suggest_secret
from floodeye.web.setup.trial import GaugeTrial, TrialSample

Json = dict[str, Any]

MAX_UPLOAD_NAME_LENGTH = 60
STEPS = {
    "Station": "/station",
    "Camera": "/camera",
    "Gauge": "/gauge",
    "Trial": "/trial",
    "Alarms": "/alarms",
    "Notices": "/notices",
    "Start": "/save",
}


@dataclass
class SetupWorkspace:
    """The draft, and what the pages remember about it between requests."""

    draft: StationDraft
    runner: StationRunner
    topic: str = field(default_factory=suggest_secret)  # offered until a target has it
    gauge_id: str = ""  # the gauge that was last looked at
    backup: Path | None = None  # made by the last save
    pictures: dict[str, Frame] = field(default_factory=dict)  # by camera, not yet a reference
    trials: dict[str, tuple[str, GaugeTrial]] = field(default_factory=dict)  # with the text tried
    lock: threading.Lock = field(default_factory=threading.Lock)

    def select_gauge(self, wanted: str) -> dict[str, Any]:
        """Return the table of this gauge, or else of the last or first one; empty if none."""
        ids = self.draft.ids("gauges")
        self.gauge_id = next((one for one in (wanted, self.gauge_id, *ids) if one in ids), "")
        return self.draft.entry("gauges", self.gauge_id) if ids else {}

    def current_trial(self, gauge_id: str) -> GaugeTrial | None:
        """Return a gauge's last trial, unless the draft has changed since."""
        text, trial = self.trials.get(gauge_id, ("", None))
        return trial if text == self.draft.text else None

    def trial_sample(self, gauge_id: str, number: str) -> TrialSample | None:
        """Return a sample of the current trial, by its index as text."""
        samples = trial.samples if (trial := self.current_trial(gauge_id)) else []
        return {str(index): sample for index, sample in enumerate(samples)}.get(number)


@contextmanager
def locked_workspace(request: Request) -> Iterator[SetupWorkspace]:
    """Yield the workspace to one request at a time, and undo the edits of one that fails."""
    workspace: SetupWorkspace = request.app.state.workspace
    with workspace.lock:
        before = workspace.draft.text
        try:
            yield workspace
        except BaseException as error:
            workspace.draft.text = before
            if isinstance(error, FloodeyeError):
                raise UsageError(workspace.draft.error_text(error)) from None
            raise


def render_step(request: Request, step: str, **values: Any) -> Response:
    """Render a step's page."""
    next_step = dict(pairwise(STEPS)).get(step)
    return render(request, f"{step.lower()}.html", step=step, next_step=next_step, **values)


def go_to(path: str, **query: str) -> Json:
    """Return the answer that makes the browser open a page."""
    return {"go": f"{path}?{urlencode(query)}" if query else path}


@dataclass(frozen=True)
class PostedForm:
    """A form's text fields, of which a missing one reads as empty, and its uploaded files."""

    fields: dict[str, str]
    uploads: dict[str, Path]

    def __getitem__(self, key: str) -> str:
        return self.fields.get(key, "")

    def footage(self, draft: StationDraft) -> Path | None:
        """Return the picture or video that was uploaded or named, if any."""
        name = str(self.uploads.get("upload", "")) or self["file"].strip().strip('"')
        return find_footage(draft, name) if name else None


async def _read_form(request: Request) -> AsyncIterator[PostedForm]:
    """Yield the form, with its uploads in files that last for the request."""
    form, scratch = await request.form(), request.app.state.workspace.draft.scratch
    fields = {key: value for key, value in form.items() if isinstance(value, str)}
    with tempfile.TemporaryDirectory(dir=scratch, prefix="upload-") as folder:
        uploads = {
            key: _store_upload(value, Path(folder) / str(index))
            for index, (key, value) in enumerate(form.items())
            if isinstance(value, UploadFile) and value.filename
        }
        yield PostedForm(fields, uploads)


Posted = Annotated[PostedForm, Depends(_read_form)]


def _store_upload(upload: UploadFile, folder: Path) -> Path:
    """Store an upload under a safe form of its own name, which may hold its time."""
    name = "".join(c if c.isalnum() or c in "-_. " else "_" for c in upload.filename or "")
    path = folder / (name[-MAX_UPLOAD_NAME_LENGTH:].strip(". ") or "upload")
    folder.mkdir()
    with path.open("wb") as file:
        shutil.copyfileobj(upload.file, file)
    return path
