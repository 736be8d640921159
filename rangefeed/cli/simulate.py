"""The `simulate` command, which writes or sends a synthetic flight."""

import contextlib
import math
import random
import signal
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Annotated, Literal

import typer

from rangefeed.cli.arguments import image_shape, link_url
from rangefeed.config.errors import UserError
from rangefeed.config.link_urls import LinkUrl

# A fixed start, so that the same command makes the same file.
_FILE_START_US = 1_767_225_600_000_000  # 2026-01-01


def simulate(
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT", help="A .ts file, - for stdout, or a udp, rtp, srt or tcp URL."
        ),
    ],
    seconds: Annotated[float, typer.Option(min=0, max=1e9, help="0 flies until stopped.")] = 10.0,
    fps: Annotated[float, typer.Option(min=0.1, max=120, help="Frames a second.")] = 10.0,
    size: Annotated[
        str, typer.Option(metavar="ROWSxCOLUMNS", help="The size of a range frame.")
    ] = "192x256",
    strips: Annotated[int, typer.Option(min=1, help="Sections in a frame.")] = 8,
    set_per_strip: Annotated[
        bool, typer.Option("--set-per-strip", help="Send each strip as a set.")
    ] = False,
    precision: Annotated[
        float, typer.Option(min=1e-9, help="The range error allowed, in metres.")
    ] = 0.01,
    video: Annotated[bool, typer.Option(help="Send H.264 too.")] = True,
    loss: Annotated[
        float, typer.Option(min=0, max=1, help="The share of datagrams to lose.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(help="The random seed for --loss.")] = 0,
    pose_error: Annotated[
        bool,
        typer.Option("--pose-error", help="Send a wrong pose, and an amend set that corrects it."),
    ] = False,
    sensor: Annotated[
        Literal["frame", "line_scanner", "rsm"] | None,
        typer.Option(help="Fly a collaborative sensor that is not boresighted."),
    ] = None,
    sensor_out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where its config and picture go.")
    ] = Path("sensor"),
    now: Annotated[
        bool, typer.Option("--now", help="Start a file at the present time, not on 2026-01-01.")
    ] = False,
) -> None:
    """Write or send a synthetic flight: video, pose and range frames that agree.

    Example: rangefeed simulate udp://127.0.0.1:5000 --seconds 60 --loss 0.001
    """
    from rangefeed.files.output_files import OutputFiles
    from rangefeed.pipeline.frames.encoder import Encoding
    from rangefeed.service.links import sending
    from rangefeed.simulator import other_sensors
    from rangefeed.simulator.flight import Flight
    from rangefeed.simulator.stream import Simulation

    shape = image_shape(size, 1, 4096)
    if strips > shape[0]:
        raise UserError(f"{shape[0]} rows cannot make {strips} strips; lower --strips")
    if not all(map(math.isfinite, (seconds, fps, precision, loss))):
        raise UserError("--seconds, --fps, --precision and --loss must be finite numbers")
    url = _url_of(output, loss)
    simulation = Simulation(
        Flight(shape, is_survey=sensor is not None),
        Encoding(strips, range_precision_m=precision, set_per_strip=set_per_strip),
        start_us=time.time_ns() // 1000 if url or now else _FILE_START_US,
        frame_rate=fps,
        has_video=video and sensor in (None, "frame"),
        has_pose_error=pose_error,
    )
    frames = math.ceil(round(seconds * fps, 6)) or None
    if sensor and not 0 < seconds <= other_sensors.LONGEST_PASS_S:
        raise UserError(f"--sensor flies one pass, of up to {other_sensors.LONGEST_PASS_S} s")
    datagrams, chance = simulation.datagrams(frames), random.Random(seed)

    def loses() -> bool:
        return chance.random() < loss

    with OutputFiles() as files, contextlib.ExitStack() as stack:
        file = None if url else stack.enter_context(files.open(Path(output)))
        if sensor:
            other_sensors.write_files(
                sensor, simulation.flight, simulation.start_us, seconds, sensor_out, files.write
            )
        if url:
            sending.send(datagrams, url, loses=loses)
        elif file:
            _write(file, (data for _, data in datagrams if not loses()), frames is None, stack)
    print(f"{frames} frames to {url or output}", file=sys.stderr)


def _url_of(output: str, loss: float) -> LinkUrl | None:
    """Returns the URL that `output` names, or None for a file."""
    url = link_url(output) if "://" in output else None
    if loss and url and url.kind in ("srt", "tcp"):
        raise UserError(f"{url.kind}:// would never see what --loss takes; lose it with tc netem")
    return url


def _write(
    file: IO[bytes], datagrams: Iterable[bytes], is_endless: bool, stack: contextlib.ExitStack
) -> None:
    """Writes the flight. An endless one has to be stopped by a signal, so its file is kept."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        file.writelines(datagrams)
    except KeyboardInterrupt:
        if is_endless:
            stack.close()
        raise
