"""The `decode` command, which decodes a recording or a live stream to JSON lines and files."""

import contextlib
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rangefeed.cli.arguments import Assignments, ConfigFile, SourceName, link_url
from rangefeed.config.errors import UserError, printable

if TYPE_CHECKING:
    from rangefeed.files.decode_job import DecodeJob, Opener
    from rangefeed.files.export.exporter import Exporter
    from rangefeed.files.recordings import Recording
    from rangefeed.files.time_window import TimeWindow

_FORMATS = ("npz", "tiff", "png", "las", "laz", "ply", "dsm", "cloud", "geojson")
_OTHER_NAMES = {"tif": "tiff", "geotiff": "dsm"}


def decode(
    path: Annotated[
        str,
        typer.Argument(
            metavar="INPUT",
            help="MPEG-TS, raw KLV, pcap or pcapng: a file, a folder of captures, - for stdin, "
            "or a source's URL.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each frame as DIR/<time_us>.npz.")
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="LIST", help=f"What --out writes: {', '.join(_FORMATS)}."),
    ] = None,
    geolocate: Annotated[
        bool, typer.Option("--geolocate", help="Add each pixel's place on Earth to the npz.")
    ] = False,
    aligned: Annotated[
        bool, typer.Option("--aligned", help="Add the range on the video's grid to the npz.")
    ] = False,
    cell: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="Cell size of dsm and cloud. Default: pixel spacing."),
    ] = None,
    crs: Annotated[
        str | None,
        typer.Option(
            metavar="EPSG:CODE", help="Map of las, laz, dsm and cloud. Default: the UTM zone."
        ),
    ] = None,
    heights: Annotated[
        Literal["ellipsoid", "msl"],
        typer.Option(case_sensitive=False, help="Their heights: above WGS84, or above sea level."),
    ] = "ellipsoid",
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Seconds into the recording, a time_us or an ISO time."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first time left out.")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=0, help="How long to listen to a URL. Default: until Ctrl-C."),
    ] = None,
    config: ConfigFile = None,
    source: SourceName = None,
    assignments: Assignments = None,
) -> None:
    """Decode a recording or a live stream: one JSON object a line, and files with --out.

    With --out, a terminal shows progress in place of the lines.

    Example: rangefeed decode flight.ts --out frames --geolocate --format npz,laz,dsm
    """
    from rangefeed.config import loader
    from rangefeed.files.decode_job import DecodeJob
    from rangefeed.files.export.exporter import GROUND_FORMATS, Exporter
    from rangefeed.files.export.map_grid import MapOptions
    from rangefeed.files.summaries import counted
    from rangefeed.files.time_window import TimeWindow

    names = _format_names(formats)
    if (formats or aligned) and out is None:
        raise UserError("--format and --aligned need --out DIR")
    _check_map_options(names, cell, bool(crs) or heights == "msl")
    choice, window = MapOptions.parse(crs, heights == "msl"), TimeWindow(start, end)
    settings = loader.load(config, assignments=assignments or ())
    recording, opener = _open_input(path, seconds)
    job = DecodeJob(opener, settings, source, geolocate or bool(names & GROUND_FORMATS), aligned)
    exporter = Exporter(out, names, geolocate, cell, choice) if out else None
    _run(job, recording, exporter, window)
    for line in (*job.summary(window), *(exporter.notices() if exporter else ())):
        print(line, file=sys.stderr)
    if exporter and sys.stdout.isatty():
        print(f"{counted(exporter.files.count, 'file')} in {printable(out)}", file=sys.stderr)


def _format_names(formats: list[str] | None) -> set[str]:
    """Parses the `--format` lists into a set of names from `_FORMATS`."""
    words = " ".join(formats or ["npz"]).lower().replace(",", " ").split()
    names = {_OTHER_NAMES.get(word, word) for word in words}
    if unknown := names - set(_FORMATS):
        raise UserError(f"--format {min(unknown)} is none of {', '.join(_FORMATS)}")
    return names


def _check_map_options(names: set[str], cell: float | None, chooses_map: bool) -> None:
    from rangefeed.files.export.exporter import MAP_FORMATS

    if cell is not None and not 0.001 <= cell <= 10_000:
        raise UserError("--cell must be between 0.001 and 10000 metres")
    if chooses_map and not names & MAP_FORMATS:
        raise UserError("--crs and --heights need --format las, laz, dsm or cloud")


def _open_input(path: str, seconds: float | None) -> tuple["Recording | None", "Opener"]:
    """Returns the recording, or None for a URL, and the function that starts decoding it."""
    from rangefeed.files.decoding import RecordingDecoder
    from rangefeed.files.recordings import Recording

    if "://" in path:
        from rangefeed.service import live_input

        return None, live_input.opener(link_url(path), seconds, partial(print, file=sys.stderr))
    if seconds is not None:
        raise UserError("--seconds is for a URL; for a recording, use --end")
    recording = Recording(path)
    return recording, partial(RecordingDecoder, recording)


def _run(
    job: "DecodeJob",
    recording: "Recording | None",
    exporter: "Exporter | None",
    window: "TimeWindow",
) -> None:
    """Runs the job, and prints its JSON lines unless it is writing files at a terminal.

    The progress bar is hidden if the lines go to the terminal.
    """
    from rangefeed.cli.progress import progress_bar

    is_terminal = sys.stdout.isatty()
    prints_lines = not (is_terminal and exporter)
    bar = progress_bar(recording.size if recording else None, hidden=is_terminal and prints_lines)
    with exporter or contextlib.nullcontext(), bar as show:
        for lines in job.run(exporter, window):
            if lines and prints_lines:
                sys.stdout.buffer.write(lines)
                sys.stdout.buffer.flush()
            show(recording.bytes_read if recording else 0, job.frames_chosen)
