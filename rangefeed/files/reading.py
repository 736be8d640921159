"""Implements `rangefeed.read`, which gives the range frames of a recording."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.config import loader
from rangefeed.config.errors import UserError
from rangefeed.config.settings import Config
from rangefeed.files.decoding import RecordingDecoder
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.frames.range_frame import RangeFrame

# glibc keeps up to twice the largest block that it has seen freed, if that was under 32 MiB. A
# second of large frames, which a recording holds back for sorting, needs most of that.
_LARGE_BLOCK_BYTES = 31 * 2**20

log = logging.getLogger("rangefeed")


def read(
    path: str | os.PathLike[str],
    *,
    config: str | os.PathLike[str] | None = None,
    source: str | None = None,
) -> Iterator[RangeFrame]:
    """Yields the range frames of a recording: MPEG-TS, raw KLV, pcap or pcapng.

    Damage loses only the frames that it touches, and is logged once for each kind to the
    `rangefeed` logger. `config` is a rangefeed TOML file, and `source` the source in it whose
    options apply. Raises `OSError` for a file that cannot be read, `ValueError` for a bad config.
    """
    try:
        settings = Config() if config is None else loader.load(Path(config))
        options = loader.options_for(settings, source)
    except UserError as error:
        raise ValueError(str(error)) from None
    # glibc returns large freed buffers to the kernel, so each frame would pay for page faults.
    # Freeing one larger block makes glibc keep smaller ones, without changing any setting.
    bytes(_LARGE_BLOCK_BYTES)
    return _frames(RecordingDecoder(Recording(path), options, settings.limits.as_limits(), source))


def _frames(decoding: RecordingDecoder) -> Iterator[RangeFrame]:
    logged = set()
    for pipeline, event in decoding:
        if isinstance(event, Frame):
            yield event.image
        elif isinstance(event, Fault) and event.reason not in logged:
            logged.add(event.reason)
            level = logging.INFO if event.reason is Reason.DEVIATION else logging.WARNING
            log.log(level, "%r: %s. %s", pipeline.source, event.detail, event.reason.advice)
