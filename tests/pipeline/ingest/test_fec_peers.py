"""ST 2022-1 as FFmpeg and GStreamer send it."""

import contextlib
import random
import select
import socket
import subprocess

import pytest

from rangefeed.codecs import fec
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.needs import program
from tests.support.streams import Result, cut

FRAMES = 40
SINK = "udpsink host=127.0.0.1 async=false sync=false port="
SENDERS = {
    "ffmpeg": "-v error -readrate 8 -i in.ts -map 0 -c copy -f rtp_mpegts "
    "-fec prompeg=l=10:d=10 rtp://127.0.0.1:{0}",
    "gst-launch-1.0": "-q filesrc location=in.ts blocksize=1316 ! identity sleep-time=500 "
    "! video/mpegts,systemstream=true,packetsize=188 ! rtpmp2tpay ssrc=0 "
    "! rtpst2022-1-fecenc name=fec columns=10 rows=10 "
    f"! {SINK}{{0}} fec.fec_0 ! {SINK}{{1}} fec.fec_1 ! {SINK}{{2}}",
}


def three_ports(stack):
    while True:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3)]
        with contextlib.suppress(OSError, OverflowError):
            for index, each in enumerate(sockets):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
                each.bind(("127.0.0.1", index and sockets[0].getsockname()[1] + 2 * index))
            return sockets


@pytest.fixture(scope="module", params=SENDERS)
def sent(request, tmp_path_factory):
    """(port offset, datagram), as they are read from the three sockets."""
    folder, received = tmp_path_factory.mktemp("fec"), []
    chunks = Simulation(Flight((64, 96)), has_video=True).chunks(FRAMES)
    (folder / "in.ts").write_bytes(b"".join(chunk for _, chunk in chunks))
    with contextlib.ExitStack() as stack:
        sockets = three_ports(stack)
        arguments = SENDERS[request.param].format(*(each.getsockname()[1] for each in sockets))
        sender = subprocess.Popen([program(request.param), *arguments.split()], cwd=folder)
        stack.callback(sender.kill)
        while True:
            has_ended = sender.poll() is not None
            ready = select.select(sockets, [], [], 0.05)[0]
            received += [(2 * sockets.index(each), each.recv(2**16)) for each in ready]
            if has_ended and not ready:
                break
    assert sender.returncode == 0
    return received


def decode(datagrams):
    pipeline = Pipeline()
    events = [event for batch in cut(datagrams, 20) for event in pipeline.feed_datagrams(batch)]
    return Result([*events, *pipeline.finish()]), pipeline.reader.rtp


def test_a_peers_parity_repairs_single_losses_and_a_burst(sent):
    media = [at for at, (port, _) in enumerate(sent) if not port]
    lost = {*random.Random(0).sample(media[1:200], 6), *media[225:235]}
    whole, _ = decode([datagram for port, datagram in sent if not port])
    result, rtp = decode([datagram for at, (_, datagram) in enumerate(sent) if at not in lost])
    loss = rtp.jitter_buffer.loss
    assert (loss.lost, loss.repaired, rtp.fec_decoder.matrix) == (16, 16, (10, 10))
    assert len(whole.frames) >= FRAMES - 1
    assert [f.range.tobytes() for f in result.frames] == [f.range.tobytes() for f in whole.frames]
    assert result.reasons == whole.reasons


def test_our_parity_is_theirs_byte_for_byte_after_the_rtp_header(sent):
    encoder = fec.FecEncoder(10, 10)
    ours = [out for port, datagram in sent if not port for out in encoder.add(datagram)]
    theirs = {(port, datagram[12:]) for port, datagram in sent if port}
    assert len(theirs) > 60
    assert theirs <= {(port, datagram[12:]) for port, datagram in ours + encoder.flush()}
