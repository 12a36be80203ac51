"""GStreamer's RTSP server, for the system's Python: PORT PICTURE CODEC USER PASSWORD [PEM]."""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import Gio, GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

ENCODERS = {
    "h264": "x264enc tune=zerolatency speed-preset=ultrafast bitrate=8000 key-int-max=10"
    " ! rtph264pay",
    "h265": "x265enc tune=zerolatency speed-preset=ultrafast bitrate=8000 key-int-max=10"
    " option-string=log-level=none ! rtph265pay",
}

port, picture, codec, user, password, *pem = sys.argv[1:]
Gst.init(None)
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(
    f'( multifilesrc location="{picture}" caps=image/jpeg,framerate=20/1 ! jpegdec ! videoconvert'
    f" ! video/x-raw,format=I420 ! {ENCODERS[codec]} name=pay0 pt=96 config-interval=-1 )"
)
role = "viewer, media.factory.access=(boolean)true, media.factory.construct=(boolean)true"
factory.add_role_from_structure(Gst.Structure.new_from_string(role))
token = GstRtspServer.RTSPToken()
token.set_string("media.factory.role", "viewer")
auth = GstRtspServer.RTSPAuth()
auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
auth.add_digest(user, password, token)
if pem:
    auth.set_tls_certificate(Gio.TlsCertificate.new_from_file(pem[0]))
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
server.set_auth(auth)
server.get_mount_points().add_factory("/live", factory)
assert server.attach(None)
print("ready", flush=True)
GLib.MainLoop().run()
