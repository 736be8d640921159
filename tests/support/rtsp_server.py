"""Runs GStreamer's RTSP server, under the system's Python. Arguments: PORT FILE basic|digest.

It serves the file at /ts and /udp-only, and audio at /audio. The user is `me`, and the password is
`p@ss word`.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

port, file, method = sys.argv[1:]
TRANSPORT_STREAM = (
    f"filesrc location={file} blocksize=1316 ! identity sleep-time=2000 "
    "! video/mpegts,systemstream=true,packetsize=188 ! rtpmp2tpay name=pay0"
)
PATHS = {
    "/ts": TRANSPORT_STREAM,
    "/udp-only": TRANSPORT_STREAM,
    "/audio": "audiotestsrc ! mulawenc ! rtppcmupay name=pay0",
}

Gst.init(None)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
auth, token = GstRtspServer.RTSPAuth(), GstRtspServer.RTSPToken()
token.set_string("media.factory.role", "user")
if method == "digest":
    auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
    auth.add_digest("me", "p@ss word", token)
else:
    auth.add_basic(GstRtspServer.RTSPAuth.make_basic("me", "p@ss word"), token)
server.set_auth(auth)
for path, launch in PATHS.items():
    factory, permissions = GstRtspServer.RTSPMediaFactory(), GstRtspServer.RTSPPermissions()
    factory.set_launch(f"( {launch} )")
    for permission in ("access", "construct"):
        permissions.add_permission_for_role("user", f"media.factory.{permission}", True)
    factory.set_permissions(permissions)
    if path == "/udp-only":
        factory.set_protocols(GstRtsp.RTSPLowerTrans.UDP)
    server.get_mount_points().add_factory(path, factory)
assert server.attach(None)
print("serving", flush=True)
GLib.MainLoop().run()
