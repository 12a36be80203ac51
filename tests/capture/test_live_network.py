import subprocess
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest

from floodeye.capture.live import make_live_camera
from floodeye.errors import CaptureError
from tests.cameras import PASSWORD, USER, camera, http_server, picture, rtsp_server
from tests.needs import program

SERVERS = {
    "h264": rtsp_server,
    "h265": partial(rtsp_server, codec="h265"),
    "snapshot": partial(http_server, login="SHA-256"),
    "mjpeg": partial(http_server, path="/mjpeg", login="MD5"),
}


def greys(live):
    return [float(np.median(frame)) for frame in live.capture(datetime.now(UTC)).frames()]


def failure(source, **keys):
    with pytest.raises(CaptureError) as caught:
        greys(make_live_camera(camera(source, **keys)))
    assert caught.value.reason == "camera_lost"
    assert "hunter2" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("kind", SERVERS)
def test_a_camera_that_froze_and_died_is_lost_then_gives_fresh_frames(tmp_path, kind):
    with SERVERS[kind](tmp_path) as server:
        live = make_live_camera(camera(server.url()))
        assert greys(live) == pytest.approx([60] * 4, abs=4)
        server.freeze()
        assert "no whole burst within 1 s" in failure(server.url(), timeout_s=1.0)
        server.kill()
        with pytest.raises(CaptureError, match="Connection refused"):
            greys(live)
        server.show(picture(180))
        server.start()
        assert greys(live) == pytest.approx([180] * 4, abs=4)


def test_rtsp_frames_are_spaced_by_timestamp_and_never_left_over(tmp_path):
    (tmp_path / "secret").write_text(PASSWORD + "\n")
    with rtsp_server(tmp_path) as server:
        keys = {"username": USER, "password_file": tmp_path / "secret"}
        live = make_live_camera(camera(server.url(password=None), **keys))
        timed = list(live.timed_frames())
        gaps_s = [gap.total_seconds() for gap in np.diff([each.time for each in timed])]
        assert gaps_s == pytest.approx([0.1] * 3, abs=0.051)
        assert np.diff([each.taken_s for each in timed]) == pytest.approx(gaps_s, abs=1e-3)
        assert timed[0].frame[4, 4] == pytest.approx([220, 30, 30], abs=25)
        server.show(picture(180))
        asked = datetime.now(UTC)
        burst = live.capture(asked - timedelta(hours=1))
        assert asked < burst.time < datetime.now(UTC) + timedelta(seconds=1)
        assert burst.source == f"rtsp://127.0.0.1:{server.port}"
        assert np.median(next(burst.frames())) == pytest.approx(180, abs=4)
        assert "refused the login" in failure(server.url(password="hunter2x"))


@pytest.mark.parametrize("kind", ["h264", "mjpeg"])
def test_a_burst_that_breaks_off_is_still_measured(tmp_path, kind, caplog):
    with SERVERS[kind](tmp_path) as server:
        frames = make_live_camera(camera(server.url(), burst_frames=300)).timed_frames()
        for _ in range(3):
            next(frames)
        server.kill()
        assert len(list(frames)) < 297
    assert "frames that came" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    ("path", "password", "expected"),
    [
        ("/snapshot", "hunter2x", "refused the login"),
        ("/absent?pwd=hunter2", PASSWORD, "404 Not Found"),
        ("/away", PASSWORD, "redirects to another host"),
        ("/huge", PASSWORD, "32 MB"),
        ("/page", PASSWORD, "not a JPEG"),
        ("/endless", PASSWORD, "32 MB"),
        ("/gzip", PASSWORD, "not a JPEG"),  # nothing is decompressed
        ("/loop", PASSWORD, "redirects without end"),
        ("/garbage?pwd=hunter2", PASSWORD, "not HTTP"),
    ],
)
def test_a_wrong_answer_is_explained(tmp_path, path, password, expected):
    with http_server(tmp_path) as server:
        assert expected in failure(server.url(path, password))


def test_a_redirect_within_the_camera_is_followed_and_a_proxy_is_not(tmp_path, monkeypatch):
    with http_server(tmp_path) as server, http_server(tmp_path) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url())
        assert len(greys(make_live_camera(camera(server.url("/moved"))))) == 4


@pytest.mark.parametrize(
    ("path", "login"),
    [
        ("/snapshot?a=b c|d", "SHA-512-256"),
        ("/moved", "MD5"),
        ("/overstated", "basic"),
        ("/sloppy", "basic"),
    ],
)
def test_the_oddities_of_http_cameras_are_accepted(tmp_path, path, login):
    with http_server(tmp_path, path, login) as server:
        assert greys(make_live_camera(camera(server.url()))) == pytest.approx([60] * 4, abs=4)


def test_no_login_is_taken_from_netrc(tmp_path, monkeypatch):
    (netrc := tmp_path / ".netrc").write_text(f'default login {USER} password "{PASSWORD}"\n')
    netrc.chmod(0o600)
    monkeypatch.setenv("HOME", str(tmp_path))
    with http_server(tmp_path) as server:
        assert "refused the login" in failure(server.url(password=None))


@pytest.mark.parametrize("serve", [rtsp_server, http_server])
def test_a_certificate_must_be_trusted(tmp_path, serve):
    pem, key = tmp_path / "camera.pem", tmp_path / "key.pem"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=camera"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", pem]
    subprocess.run([program("openssl"), *make.split(), *names], check=True, capture_output=True)
    key.write_text(key.read_text() + pem.read_text())
    with serve(tmp_path, pem=key) as server:
        assert "ca_file" in failure(server.url())
        assert len(greys(make_live_camera(camera(server.url(), ca_file=pem)))) == 4
