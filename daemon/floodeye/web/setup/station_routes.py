"""The routes of the steps Station, Alarms, Notices and Start."""

from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import available_timezones

import httpx
from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse

from floodeye.config.base import read_secret
from floodeye.config.services import Web, is_loopback
from floodeye.errors import FloodeyeError, UsageError
from floodeye.mqtt.probe import probe_broker
from floodeye.notify.sender import DeliveryError, send_test
from floodeye.web.access import Access
from floodeye.web.guard import LoggedIn, require_login
from floodeye.web.rendering import render
from floodeye.web.setup import broker, cameras, settings, site, targets
from floodeye.web.setup.draft import StationDraft, find_free_port
from floodeye.web.setup.running import SERVICE_DATA_DIR
from floodeye.web.setup.saving import review_draft, save_draft
from floodeye.web.setup.toml_edit import assign, delete_table
from floodeye.web.setup.workspace import Json, Posted, go_to, locked_workspace, render_step

LOGIN_TIMEOUT_S = 10.0

router = APIRouter(dependencies=[Depends(require_login)])


@router.get("/station")
def show_site(request: Request) -> Response:
    """Show the form for the station's names, place, time zone and unit."""
    with locked_workspace(request) as work:
        station, zone = work.draft.data.get("station", {}), site.local_zone(work.draft)
        zones = sorted(available_timezones())
        return render_step(request, "Station", station=station, zone=zone, zones=zones)


@router.post("/station")
def change_site(request: Request, form: Posted) -> Json:
    """Set the station's names, place, time zone and unit."""
    with locked_workspace(request) as work:
        site.set_site(work.draft, form.fields)
        return go_to("/camera")


@router.get("/alarms")
def show_alarms(request: Request) -> Response:
    """Show a form for each alarm, and one for a new alarm."""
    with locked_workspace(request) as work:
        levels, review = settings.level_ids(work.draft), review_draft(work.draft)
        return render_step(request, "Alarms", levels=levels, review=review, chosen=work.gauge_id)


@router.post("/alarm")
def change_alarm(request: Request, form: Posted) -> Json:
    """Add or change an alarm."""
    with locked_workspace(request) as work:
        id_ = form["alarm"] or settings.read_new_id(work.draft, "alarms", form["name"])
        settings.set_alarm(work.draft, id_, form.fields)
        return go_to("/alarms")


@router.post("/alarm/remove")
def remove_alarm(request: Request, form: Posted) -> Json:
    """Remove an alarm."""
    with locked_workspace(request) as work:
        work.draft.remove("alarms", form["alarm"])
        return go_to("/alarms")


@router.post("/schedule")
def change_schedule(request: Request, form: Posted) -> Json:
    """Set the intervals between measurements."""
    with locked_workspace(request) as work:
        settings.set_schedule(work.draft, form.fields)
        return {"said": "The schedule is set."}


@router.get("/notices")
@router.get("/broker")
def show_targets(request: Request) -> Response:
    """Show the targets of notices, the forms for new ones, and the control centre's."""
    with locked_workspace(request) as work:
        return render_step(
            request,
            "Notices",
            targets=targets.list_targets(work.draft),
            delay_text=targets.delay_text,
            topic=f"flood-{work.topic}",
            ntfy_server=targets.NTFY_SERVER,
            mqtt=work.draft.data.get("mqtt", {}),
            url=broker.broker_url(work.draft),
        )


@router.post("/target")
def change_target(request: Request, form: Posted) -> Json:
    """Add or change a target."""
    with locked_workspace(request) as work:
        targets.set_target(work.draft, form.fields)
        if form["kind"] == "ntfy":
            work.topic = targets.suggest_secret()
        return go_to("/notices")


@router.post("/target/test")
def try_target(request: Request, form: Posted) -> Json:
    """Send a test to the form's target. The page then keeps the form, and sends it on leaving."""
    with locked_workspace(request) as work:
        before = work.draft.text
        routes = targets.open_routes(work.draft, *targets.set_target(work.draft, form.fields))
        work.draft.text, station = before, work.draft.config(cameras=[]).station
        picture = cameras.encode_test_picture(work.draft)
    failures = []
    for route in routes:  # outside the lock, since a server may take long to answer
        try:
            send_test(route, station.site, picture, station.id)
        except DeliveryError as error:
            failures.append(f"Not sent to {route.recipient or route.name}: {error}")
    if failures:
        raise UsageError("\n".join(failures))
    return {"said": "Sent. Check that it has arrived.", "unsent": True}


@router.post("/target/remove")
def remove_target(request: Request, form: Posted) -> Json:
    """Remove a target."""
    with locked_workspace(request) as work:
        targets.check_section(form["section"])
        work.draft.remove(form["section"], form["target"])
        return go_to("/notices")


@router.post("/broker")
def change_broker(request: Request, form: Posted) -> Json:
    """Set the broker; with `test`, connect to it too."""
    with locked_workspace(request) as work:
        authority = form.uploads["authority"].read_bytes() if "authority" in form.uploads else None
        mqtt = broker.set_centre(work.draft, form.fields, authority)
        station_id = work.draft.data["station"]["id"]
    if not form["test"]:
        return {}
    # A block of its own, so that a failed test keeps the entry: the broker is often out of reach.
    with locked_workspace(request):
        probe_broker(mqtt, station_id)
    return {"said": f"Connected to {mqtt.url}. No reading or alarm was sent."}


@router.post("/broker/remove")
def remove_broker(request: Request) -> Json:
    """Let the station report to no centre."""
    with locked_workspace(request) as work:
        work.draft.text = delete_table(work.draft.text, "mqtt")
        return go_to("/notices")


@router.get("/save")
def show_review(request: Request) -> Response:
    """Show the form for the station's page, and a summary with the errors and warnings."""
    with locked_workspace(request) as work:
        draft, review = work.draft, review_draft(work.draft)
        web = draft.data.get("web", {"port": find_free_port()})
        is_saved = draft.is_saved and not review.errors
        return render_step(
            request,
            "Start",
            review=review,
            saved=is_saved,
            backup=work.backup,
            running=is_saved and work.runner.is_running(draft.config().station.data_dir),
            backlogs=[] if review.errors else _describe_backlogs(draft),
            targets=targets.list_targets(draft),
            url=broker.broker_url(draft),
            web={"port": Web().port} | web,
            reach=site.page_reach(draft),
            password=targets.suggest_secret(),
            network_address=site.find_network_address(),
        )


def _describe_backlogs(draft: StationDraft) -> list[str]:
    """Say what the first start will do with the pictures that are in the cameras' folders."""
    if draft.config().station.data_dir.exists():
        return []
    folders = (cameras.list_bursts(draft, id_) for id_ in draft.ids("cameras"))
    return [
        f"The {len(bursts)} pictures already in the folder, up to "
        f"{draft.display.clock(bursts[-1].time, datetime.now(UTC))}, are measured first. "
        "A flood among them is announced as past. To skip them, move them away."
        for bursts in folders
        if len(bursts) > 1
    ]


@router.post("/page")
def change_page(request: Request, form: Posted) -> Json:
    """Turn the station's page on or off, and set who reaches it."""
    with locked_workspace(request) as work:
        site.set_page(work.draft, form.fields)
        return go_to("/save")


@router.post("/save")
def save(request: Request) -> Json:
    """Write the station file."""
    with locked_workspace(request) as work:
        draft, service = work.draft, work.runner.find_service()
        if service and draft.on_disk is None:
            with draft.editing() as document:  # the service can write nowhere else
                assign(document["station"], data_dir=SERVICE_DATA_DIR)
        work.backup = save_draft(draft, service.uid if service else None)
        return go_to("/save")


@router.post("/reload")
def start_again(request: Request) -> Json:
    """Forget all that is not saved."""
    with locked_workspace(request) as work:
        work.draft.reload()
        work.pictures.clear()
        return go_to("/")


@router.post("/start")
def start_station(request: Request) -> Json:
    """Save what was changed on this page, then start the station or have it read its file again."""
    save(request)
    with locked_workspace(request) as work:
        work.runner.start(work.draft.config())
        return go_to("/running")


@router.get("/running")
def show_run(request: Request) -> Response:
    """Show whether the station runs, or why it has stopped."""
    with locked_workspace(request) as work:
        if (run := work.runner.describe()) is None:
            return RedirectResponse("/save", 303)
        is_local = is_loopback(request.url.hostname or "")
        is_reached = run.config.web and (is_local or not is_loopback(run.config.web.host))
        can_open = is_reached and (work.runner.serves_page or run.mode != "child")
        return render(
            request, "running.html", step="Start", next_step=None, run=run, can_open=can_open
        )


@router.get("/running/page")
def open_station_page(request: Request, by: LoggedIn) -> Response:
    """Go to the running station's page, logged in if the set-up itself runs it.

    Browsers share a host's cookies among its ports, so the page's cookie can be set from here.
    """
    with locked_workspace(request) as work:
        run, key, is_ours = work.runner.describe(), work.runner.login_key, work.runner.serves_page
    if not (run and run.state == "running" and (web := run.config.web)):
        raise UsageError("The station is not running, or has no page")
    host = request.url.hostname if web.host in ("0.0.0.0", "::") else web.host
    response = RedirectResponse(f"http://{f'[{host}]' if ':' in str(host) else host}:{web.port}/")
    with suppress(FloodeyeError, httpx.HTTPError):  # the page then asks for a login
        password = read_secret(web.password_file, web.password_credential)
        if is_ours:  # another program on that port must not get the password
            secret = {"password": password.get_secret_value()} if password else {"key": key}
            login = {"name": by} | secret
            url = f"{Access(web.host, web.port, password).url}/login"
            answer = httpx.post(url, data=login, timeout=LOGIN_TIMEOUT_S, trust_env=False)
            for cookie in answer.headers.get_list("set-cookie"):
                response.headers.append("set-cookie", cookie)
    return response
