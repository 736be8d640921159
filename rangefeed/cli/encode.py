"""The `encode` command, which makes an ST 1002 stream from range or depth images."""

import math
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import typer

from rangefeed.cli.arguments import image_shape
from rangefeed.config.errors import UserError, printable


def encode(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT", help=".npz, .npy, TIFF or 16-bit PNG files, or folders."),
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT",
            help="A .ts or .klv file, - for stdout, or a udp, rtp, srt or tcp URL.",
        ),
    ],
    scale: Annotated[
        float | None,
        typer.Option(
            metavar="METRES", help="The length of one unit. Integer images need it; 0 is a hole."
        ),
    ] = None,
    kind: Annotated[
        Literal["perspective", "depth"] | None,
        typer.Option(case_sensitive=False, help="Measured along each ray, or along the axis."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The first frame's time: ISO, a time_us, or now."),
    ] = None,
    fps: Annotated[
        float | None, typer.Option(help="Frames a second, in place of the files' times.")
    ] = None,
    precision: Annotated[float, typer.Option(metavar="METRES", help="The error allowed.")] = 0.01,
    sigma: Annotated[
        float | None, typer.Option(metavar="METRES", help="One standard deviation for all ranges.")
    ] = None,
    measured: Annotated[
        bool | None,
        typer.Option("--measured/--computed", help="By a range sensor, or from images."),
    ] = None,
    transform: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBERS", help="3 × 3 by rows, from (row, column, 1) to the video's."
        ),
    ] = None,
    pose: Annotated[
        Path | None,
        typer.Option(
            metavar="CSV", help="Columns: time, latitude, longitude, height, heading, pitch, roll."
        ),
    ] = None,
    fov: Annotated[
        str | None,
        typer.Option(metavar="ACROSS[,DOWN]", help="The pose's field of view in degrees."),
    ] = None,
    video_size: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLUMNS", help="Needed with --pose and a transform.")
    ] = None,
    security: Annotated[
        str | None, typer.Option(metavar="MARKING", help="Such as 'SECRET//REL TO USA, GBR'.")
    ] = None,
    country: Annotated[
        str | None, typer.Option(metavar="CODE", help="The marking's classifying country.")
    ] = None,
    strips: Annotated[int | None, typer.Option(help="Sections in a frame. Default: 8.")] = None,
    planar_fit: Annotated[bool, typer.Option(help="Subtract each strip's best plane.")] = True,
    set_per_strip: Annotated[
        bool, typer.Option("--set-per-strip", help="Send each strip as a set, for a lossy link.")
    ] = False,
    inner_lengths: Annotated[
        bool, typer.Option("--inner-lengths", help="Write the form that stanag4609 reads.")
    ] = False,
) -> None:
    """Make an ST 1002 stream from range or depth images.

    Example: rangefeed encode depth/*.tif depth.ts --scale 0.001 --kind depth --fps 30
    """
    from rangefeed.cli.progress import progress_bar
    from rangefeed.files.produce.image_files import FileFrames, list_files
    from rangefeed.files.produce.producer import Producer, WriteOptions
    from rangefeed.files.summaries import counted
    from rangefeed.pipeline.frames.range_frame import RangeFrame
    from rangefeed.service.writing import Output

    for flag, value in ("--scale", scale), ("--fps", fps), ("--sigma", sigma):
        if value is not None and not 1e-9 <= value <= 1e6:
            raise UserError(f"{flag} must be above 0, and at most a million")
    if output == "-" and sys.stdout.isatty():
        raise UserError("a stream is no text for a terminal; name a file, or use a pipe")
    choices = WriteOptions(
        precision=precision,
        strips=strips,
        planar_fit=planar_fit,
        set_per_strip=set_per_strip,
        inner_lengths=inner_lengths,
        pose=pose,
        fov=None if fov is None else _numbers("--fov", fov, 1, 2),
        video_size=None if video_size is None else image_shape(video_size, 1, 65535),
        country=country,
    )
    matrix = None if transform is None else _numbers("--transform", transform, 9)
    overrides = {
        "kind": kind,
        "sigma": sigma,
        "measured": measured,
        "security": security or None,
        "transform": [matrix[:3], matrix[3:6], matrix[6:]] if matrix else None,
    }
    notices: list[str] = []
    target, producer = Output(output), Producer(choices, notices.append)
    now_us = time.time_ns() // 1000
    frames = FileFrames(
        files=list_files(inputs),
        scale=scale,
        start_us=None if start is None else _time_us(start, now_us),
        fps=fps,
        now_us=now_us,
        has_pose=pose is not None,
        overrides={name: value for name, value in overrides.items() if value is not None},
    )
    total = producer.check(frames)
    for notice in (*sorted(frames.notices), *notices):
        _tell(notice)
    with progress_bar(total) as show:

        def watched() -> Iterator[RangeFrame]:
            for done, frame in enumerate(frames, start=1):
                yield frame
                show(done, done)

        target.write(producer, watched(), _tell)
    _tell(f"{counted(producer.count, 'frame')} to {output}")


def _tell(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _numbers(flag: str, text: str, *counts: int) -> list[float]:
    """Parses a list of numbers, whose length must be one of `counts`."""
    try:
        numbers = [float(part) for part in re.findall(r"[^\s,;x×\[\]]+", text)]
    except ValueError:
        numbers = []
    if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
        wanted = " or ".join(map(str, counts))
        raise UserError(f"{flag} {text} is not {wanted} numbers, with commas between them")
    return numbers


def _time_us(text: str, now_us: int) -> int:
    """Parses `--start` to microseconds since 1970."""
    from rangefeed.files.export.names import time_in_name
    from rangefeed.files.time_window import iso_time_us

    if text == "now":
        return now_us
    if text.isdecimal() and (text == "0" or time_in_name(text)):
        return int(text)
    try:
        return iso_time_us(text if "-" in text else "")
    except ValueError:
        forms = "a time like 2026-01-01T12:00:00, microseconds since 1970, or now"
        raise UserError(f"--start {text} is not {forms}") from None
