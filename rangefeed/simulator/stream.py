"""The flight as a transport stream: H.264 video, ST 0601 pose and ST 1002 range frames."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import st1002
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.mux import FIRST_PTS, ProgramMuxer
from rangefeed.files.playback import TimedBytes, cut_into_datagrams
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from rangefeed.simulator import metadata, other_sensors, video
from rangefeed.simulator.flight import Flight, cast_rays, render


@dataclass(frozen=True, slots=True)
class Simulation:
    """A flight and the way it is sent. It makes the stream's bytes, frame by frame."""

    flight: Flight = field(default_factory=Flight)
    encoding: Encoding = field(default_factory=Encoding)
    start_us: int = 1_800_000_000_000_000
    frame_rate: float = 10.0
    has_video: bool = True
    b_frames: int = 0
    video_time_stamps: bool = True  # whether pictures carry ST 0604 time stamps
    has_pose_error: bool = False  # whether the pose is wrong, and corrected by an amend set
    first_pts: int = FIRST_PTS

    def time_us(self, frame: int) -> int:
        return self.start_us + round(frame / self.frame_rate * 1e6)

    def pts(self, frame: int) -> int:
        return self.first_pts + round(frame / self.frame_rate * pes.CLOCK_HZ)

    def klv_packets(self, frame: int) -> list[bytes]:
        """Returns one frame time's KLV: the pose, the range frame's sets, and a single point."""
        flight, time_us = self.flight, self.time_us(frame)
        pose = flight.pose(frame / self.frame_rate)
        camera = flight.camera(pose)
        slant_range = float(cast_rays(camera, np.array(flight.camera_shape) / 2).distance[0])
        point = st1002.SinglePoint(slant_range, sigma=0.25)
        ranges, sigma = flight.range_image(camera)
        return [
            metadata.pose_packet(time_us, pose, camera, slant_range, self.has_pose_error),
            *encode_frame(time_us, ranges, sigma, self.encoding, transform=flight.transform),
            st1002.encode(st1002.RangeSet(time_us, self.encoding.version, point=point)),
        ]

    def _picture(self, frame: int) -> NDArray[np.uint8]:
        camera = self.flight.camera(self.flight.pose(frame / self.frame_rate))
        if self.flight.is_survey:
            camera = other_sensors.offset_camera(camera, self.flight.video_shape)
        return render(camera, self.flight.video_shape)

    def chunks(self, frames: int | None) -> Iterator[TimedBytes]:
        """Yields each frame time's seconds and transport packets, for ever if `frames` is None."""
        muxer = ProgramMuxer(self.has_video)
        encoder = video.VideoEncoder(self.flight.video_shape, self.frame_rate, self.b_frames)
        for frame in itertools.count() if frames is None else range(frames):
            units: list[video.AccessUnit] = []
            if self.has_video:
                time_us = self.time_us(frame) if self.video_time_stamps else None
                units += encoder.encode(self._picture(frame), time_us)
                units += encoder.flush() if frame + 1 == frames else ()
            pictures = [self._mux_video(muxer, unit) for unit in units]
            data = muxer.frame(self.pts(frame), self.klv_packets(frame), pictures)
            yield frame / self.frame_rate, data

    def datagrams(self, frames: int | None) -> Iterator[TimedBytes]:
        """Yields the same stream cut into datagrams, each with its seconds from the start."""
        for seconds, data in self.chunks(frames):
            yield from cut_into_datagrams(data, seconds)

    def _mux_video(self, muxer: ProgramMuxer, unit: video.AccessUnit) -> bytes:
        dts = self.pts(unit.dts) if self.b_frames else None
        return muxer.picture(unit.data, self.pts(unit.pts), dts)
