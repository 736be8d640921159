"""Measures how long a link takes to get data again, after its peer is killed and restarted."""

import asyncio
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import loss
from rangefeed.config import link_urls
from rangefeed.config.errors import UserError
from rangefeed.config.settings import SourceOptions
from rangefeed.service.links.kinds import link_for

_SERVER = Path(__file__).parents[1] / "tests/support/rtsp_server.py"
_FFMPEG = "ffmpeg -v quiet -re -f lavfi -i testsrc=s=160x120 -t 60 -flush_packets 1 -f"
_RTSP = f"/usr/bin/python3 -I {_SERVER} {{port}} {{file}} digest"
_AWAY_S = (0, 6)  # the peer returns at once, and then after the backoff has grown
_GIVE_UP_S = 20
# For each kind of link: our URL, and the command that starts the peer.
_LINKS = {
    "UDP": ("udp://{at}", f"{_FFMPEG} mpegts udp://{{at}}"),
    "FEC": ("rtp://{at}?fec=on", f"{_FFMPEG} rtp_mpegts -fec prompeg=l=5:d=5 rtp://{{at}}"),
    "SRT listener": ("srt://{at}?mode=listener", f"{_FFMPEG} mpegts srt://{{at}}"),
    "SRT caller": ("srt://{at}", f"{_FFMPEG} mpegts srt://{{at}}?mode=listener"),
    "TCP listener": ("tcp://{at}?listen=1", f"{_FFMPEG} mpegts tcp://{{at}}"),
    "TCP caller": ("tcp://{at}", f"{_FFMPEG} mpegts tcp://{{at}}?listen=1"),
    "RTSP over TCP": ("rtsp://me:p%40ss%20word@{at}/ts", _RTSP),
    "RTSP over UDP": ("rtsp://me:p%40ss%20word@{at}/ts?rtsp_transport=udp", _RTSP),
}


async def _seconds_to_heal(url: str, command: str, file: Path) -> list[float]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    names = {"at": f"127.0.0.1:{port}", "port": port, "file": file}
    link = link_for(link_urls.parse(url.format(**names)), SourceOptions())
    await link.claim()
    keeping, results = asyncio.create_task(link.reconnect_loop()), []

    async def read_for(seconds: float, until_data: bool = False) -> None:
        ends = time.monotonic() + seconds
        while time.monotonic() < ends and not (link.read().datagrams and until_data):
            await link.wait(0.01)

    for away_s in (0, *_AWAY_S):
        await read_for(away_s + 0.3)  # discards data still on its way from the killed peer
        started = time.monotonic()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command.format(**names).split(), **quiet) as peer:
            await read_for(_GIVE_UP_S, until_data=True)
            results.append(time.monotonic() - started)
            await read_for(0.5)
            peer.kill()
    keeping.cancel()
    await asyncio.wait([keeping])
    link.close()
    return results[1:]


def main() -> None:
    print(
        "Seconds from a killed peer's new start to its data, when it was away for 0.3 s and 6.3 s"
    )
    with tempfile.NamedTemporaryFile(suffix=".ts") as file:
        file.writelines(datagram for frame in loss.sent_frames(4) for datagram in frame)
        file.flush()
        for name, (url, command) in _LINKS.items():
            try:
                times = asyncio.run(_seconds_to_heal(url, command, Path(file.name)))
                shown = (f"{s:6.1f}" if s < _GIVE_UP_S else " never" for s in times)
                print(f"{name:15}{''.join(shown)}", flush=True)
            except (FileNotFoundError, UserError) as error:  # something is not installed
                print(f"{name:15}{error}", flush=True)
