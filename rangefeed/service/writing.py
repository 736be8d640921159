"""Implements `rangefeed.write`. It is in `service`, not `files`, because it may send to a URL."""

import contextlib
import logging
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from rangefeed.config import link_urls
from rangefeed.config.errors import BadValue, UserError, printable
from rangefeed.config.text_files import Notify
from rangefeed.files.output_files import OutputFiles
from rangefeed.files.playback import cut_into_datagrams
from rangefeed.files.produce.cameras import PoseAt
from rangefeed.files.produce.producer import Producer, WriteOptions
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.service.links import sending

log = logging.getLogger("rangefeed")


def write(
    path: str | os.PathLike[str],
    frames: Iterable[RangeFrame] | RangeFrame,
    precision: float = 0.01,
    *,
    strips: int | None = None,
    planar_fit: bool = True,
    set_per_strip: bool = False,
    inner_lengths: bool = False,
    pose: str | os.PathLike[str] | PoseAt | None = None,
    fov: float | Sequence[float] | None = None,
    video_size: tuple[int, int] | None = None,
    country: str | None = None,
) -> int:
    """Writes frames as ST 1002 to a .ts or .klv file, or sends them to a URL at their own pace.

    Each range and sigma is kept to within `precision` metres. A frame is cut into `strips`, by
    default 8. With `planar_fit`, a fitted plane is subtracted from each strip to save bytes. With
    `set_per_strip`, each strip is a set of its own, so that a lost datagram does not cost the whole
    frame. `inner_lengths` puts a second length before each array, which stanag4609 requires.

    `pose` replaces the frames' own cameras. It is a CSV file, or a function that takes a `time_us`
    and returns latitude, longitude, height, heading, pitch and roll, or None if it has no pose
    then. It needs `fov` in degrees, as one angle across or as (across, down). Frames that have a
    transform also need `video_size`, as (rows, columns).

    `country` is the one that classified the frames' `security` marking.

    Returns the number of frames. Raises `ValueError` for a bad frame or option, and `OSError` if
    the output fails. What the stream cannot carry is logged once to the `rangefeed` logger.
    """

    def tell(notice: str) -> None:
        log.warning("%s", printable(notice))

    choices = WriteOptions(
        precision=precision,
        strips=strips,
        planar_fit=planar_fit,
        set_per_strip=set_per_strip,
        inner_lengths=inner_lengths,
        pose=pose if pose is None or callable(pose) else Path(pose),
        fov=fov,
        video_size=video_size,
        country=country,
    )
    output, producer = Output(os.fspath(path)), Producer(choices, tell)
    frames = [frames] if isinstance(frames, RangeFrame) else frames
    if isinstance(frames, Collection) and not output.can_be_undone:
        producer.check(frames)
    try:
        output.write(producer, frames, tell, may_be_endless=not isinstance(frames, Collection))
    except BadValue:
        raise
    except UserError as error:
        number = getattr(error.__context__, "errno", None)
        raise (OSError(number, str(error)) if number else OSError(str(error))) from None
    return producer.count


class Output:
    """Where `write` and `encode` put a stream: a .ts or .klv file, a URL, a pipe, or `-`."""

    def __init__(self, name: str) -> None:
        self._path = Path(name)
        try:
            self._url = link_urls.parse(name) if "://" in name else None
        except ValueError as error:
            raise BadValue(str(error)) from None
        is_pipe = name == "-" or self._path.is_fifo() or self._path.is_char_device()
        self.can_be_undone = not (self._url or is_pipe)
        if self.can_be_undone and self._path.suffix.lower() not in (".ts", ".klv"):
            raise BadValue(f"the output {name} is not named .ts or .klv, and is no URL")

    def write(
        self,
        producer: Producer,
        frames: Iterable[RangeFrame],
        tell: Notify,
        may_be_endless: bool = False,
    ) -> None:
        """Encodes the frames and writes or sends them. `tell` gets notices for the user.

        If `may_be_endless`, Ctrl-C keeps the file as far as it has been written.
        """
        chunks = producer.stream(frames, not self._url and self._path.suffix.lower() == ".klv")
        if self._url:
            for note in self._url.notes:
                tell(note)
            sending.send(
                (piece for at, data in chunks for piece in cut_into_datagrams(data, at)), self._url
            )
            return
        with OutputFiles(tell) as files, contextlib.ExitStack() as stack:
            file = stack.enter_context(files.open(self._path))
            try:
                for _, data in chunks:
                    file.write(data)
                    file.flush()
            except KeyboardInterrupt:
                if may_be_endless and producer.count:  # Ctrl-C is its normal end
                    stack.close()
                raise
