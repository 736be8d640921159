"""Makes the products that each of a source's events gives.

    Frame               frame, range, packed, preview; aligned, by the ST 1202 homography
    LocatedFrame        cloud; projection and aligned, by a collaborative sensor's own model
    Point               point
    Platform            platform
    RegistrationEvent   registration

A `Frame` comes as soon as it is matched to the video. The same frame comes again as a
`LocatedFrame` once the pose after its time has come or is overdue, so only the products that need
the best pose wait for it. The service makes `status` itself, on a timer.

Only wanted products are computed, and lazily: `make` is a generator, and a `Product` is not encoded
until someone asks. A product that cannot be made becomes a `Fault`, and the others still go out.
"""

import itertools
import zlib
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.geometry import cloud
from rangefeed.geometry.projective import TransformError
from rangefeed.geometry.rsm_sensor import RsmSensor
from rangefeed.pipeline import quality
from rangefeed.pipeline.align import alignment, collaborative
from rangefeed.pipeline.deferred import HEAVY_PIXELS, DeferredTask
from rangefeed.pipeline.events import (
    Event,
    Frame,
    GroundView,
    LocatedFrame,
    Point,
    RegistrationEvent,
)
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.pipeline.pose import NoPose, Platform
from rangefeed.products import cbor, geo_fields, geo_messages, messages, preview
from rangefeed.products.geo_fields import Fields
from rangefeed.products.payload import Payload
from rangefeed.products.range_messages import camera_message, packed_fields
from rangefeed.products.summary import summarise

ProductName = Literal[
    "frame",
    "range",
    "packed",
    "point",
    "aligned",
    "cloud",
    "projection",
    "platform",
    "registration",
    "preview",
    "status",
]
NAMES: tuple[ProductName, ...] = get_args(ProductName)
DEFAULT_NAMES = frozenset(NAMES) - {"cloud", "packed"}
CBOR_NAMES: tuple[ProductName, ...] = ("range", "packed", "aligned", "cloud", "projection")
RETAINED_NAMES: tuple[ProductName, ...] = ("preview", "status")
# The time between previews, and how much longer it is while the source is behind its input.
_PREVIEW_INTERVAL_S, _BEHIND_PREVIEW_DELAY_S = 1.0, 9.0


class Product(NamedTuple):
    """One message to publish: a model, or the bytes of a preview's PNG."""

    name: ProductName  # the last level of its topic
    content: messages.Message | bytes
    arrived: float | None = None  # when the last of its input arrived

    def encode(self) -> bytes:
        """Returns the payload as one run of bytes."""
        return bytes(self.payload())

    def payload(self) -> Payload:
        """Encodes the content: as CBOR if it holds arrays, and otherwise as JSON."""
        if isinstance(self.content, bytes):
            return self.content
        if self.name in CBOR_NAMES:
            return cbor.encode(self.content.model_dump())
        return self.content.model_dump_json().encode()


_Outputs = Iterator[Product | Fault | DeferredTask[Any]]


def needs_located_frames(wanted: Collection[ProductName], options: Options) -> bool:
    """Whether any wanted product is made from a `LocatedFrame`."""
    projects = options.collaborative and ("projection" in wanted or "aligned" in wanted)
    return "cloud" in wanted or bool(projects)


class ProductMaker:
    """Makes the products of one source, numbers its messages and paces its previews.

    `run` is the prefix of every message id, so that ids differ from those of other runs. `rsm` is
    the model of the collaborative sensor, if that is an RSM grid.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        wanted: Collection[ProductName],
        run: str = "0",
        rsm: RsmSensor | None = None,
    ) -> None:
        self.is_behind = False  # set while input is queueing up, so that previews give way
        self._pipeline = pipeline
        self._options = pipeline.options
        self._wanted = frozenset(wanted)
        self._rsm = rsm
        self._run, self._numbers = run, itertools.count(1)
        self._next_preview: float | None = None

    def envelope(self, time_us: int | None = None) -> Fields:
        """Returns the fields of every `Message`: a new id, and the marking as of `time_us`."""
        source, marking = self._pipeline.source, self._pipeline.sensors.marking(time_us)
        return {"source": source, "id": f"{self._run}-{next(self._numbers)}", "security": marking}

    def is_heavy(self, event: Event) -> bool:
        """Whether making this event's products takes long enough to need a worker thread."""
        if isinstance(event, LocatedFrame):
            return bool(self._options.collaborative) or event.frame.image.range.size > HEAVY_PIXELS
        return isinstance(event, Frame) and event.image.range.size > HEAVY_PIXELS

    def make(self, event: Event) -> _Outputs:
        """Yields an event's wanted products, any faults, and tasks that a thread may run."""
        if isinstance(event, Frame):
            common = self._common_fields(event)
            yield from self._frame_products(event, common)
            yield from self._aligned_and_preview(event, common)
        elif isinstance(event, LocatedFrame) and needs_located_frames(self._wanted, self._options):
            yield from self._ground_products(event.frame)
        elif isinstance(event, Point) and "point" in self._wanted:
            yield self._point(event)
        elif isinstance(event, Platform) and "platform" in self._wanted:
            fields = self.envelope() | geo_fields.platform_fields(event)
            yield Product("platform", geo_messages.PlatformMessage(**fields))
        elif isinstance(event, RegistrationEvent) and "registration" in self._wanted:
            fields = self.envelope() | geo_fields.registration_fields(event)
            yield Product("registration", geo_messages.RegistrationMessage(**fields))

    def _common_fields(self, event: Frame | Point) -> Fields:
        """Returns the fields that all the messages of one measurement share."""
        content = event.content
        pid, service, substream = content.stream
        return {
            "time_us": content.time_us,
            "pid": pid,
            "service": service,
            "substream": substream,
            "kind": content.kind,
            "measured": content.from_sensor,
            "video": geo_fields.video_used(event.video),
            "warnings": quality.codes(event.warnings),
        }

    def _with_envelope(self, common: Fields) -> Fields:
        return self.envelope(common["time_us"]) | common

    def _frame_products(self, frame: Frame, common: Fields) -> _Outputs:
        """Yields `frame`, `range` and `packed`. The last two add to the fields of the first."""
        if self._wanted.isdisjoint(("frame", "range", "packed")):
            return
        image, summary = frame.image, summarise(frame.image.range)
        fields = geo_fields.pose_fields(frame.view) | {
            "rows": image.range.shape[0],
            "columns": image.range.shape[1],
            "range_min": summary.minimum,
            "range_median": summary.median,
            "range_max": summary.maximum,
            "valid_share": summary.valid_share,
            "complete": not image.missing_sections,
            "sections": frame.content.sections,
            "missing_sections": image.missing_sections,
        }
        if "frame" in self._wanted:
            message = messages.FrameMessage(**self._with_envelope(common), **fields)
            yield Product("frame", message, frame.content.arrived)
        if "range" in self._wanted or "packed" in self._wanted:
            fields |= {"transform": image.transform, "camera": camera_message(image.camera)}
        if "range" in self._wanted:
            arrays: Fields = {"range": image.range, "sigma": image.sigma}
            message = messages.RangeMessage(**self._with_envelope(common), **fields, **arrays)
            yield Product("range", message, frame.content.arrived)
        if "packed" in self._wanted:
            fields |= yield from packed_fields(image, frame.content.steps)
            message = messages.PackedMessage(**self._with_envelope(common), **fields)
            yield Product("packed", message, frame.content.arrived)

    def _aligned_and_preview(self, frame: Frame, common: Fields) -> _Outputs:
        """Yields `aligned` for a boresighted sensor, and `preview` if one is due."""
        image, options = frame.image, self._options
        if "aligned" in self._wanted and image.transform is not None and not options.collaborative:
            limits = (frame.parent_shape, options.aligned_scale, self._pipeline.limits.pixels)
            try:
                aligned = alignment.align(image, image.transform, *limits)
            except TransformError as error:
                yield Fault(Reason.BAD_TRANSFORM, str(error))
            else:
                yield self._aligned(frame, common, aligned)
        if "preview" in self._wanted and self._is_preview_due(frame.content.arrived):
            yield Product("preview", preview.render(image.range, image.security))

    def _is_preview_due(self, now: float) -> bool:
        """Whether to draw a preview now. If so, it also schedules the next.

        The first is drawn at once. The second follows after a half to a whole interval, chosen by a
        hash of the source's name, so that sources that start together do not keep drawing together.
        """
        if self._next_preview is None:
            share = 0.5 + zlib.crc32(self._pipeline.source.encode(errors="replace")) / 2**33
        elif now >= self._next_preview + self.is_behind * _BEHIND_PREVIEW_DELAY_S:
            share = 1.0
        else:
            return False
        self._next_preview = now + share * _PREVIEW_INTERVAL_S
        return True

    def _aligned(
        self, frame: Frame, common: Fields, aligned: alignment.Aligned, first_row: int = 0
    ) -> Product:
        """Builds an `aligned` product. `first_row` is the image row of the sensor model's row 0."""
        top, left = aligned.grid.offset
        view = frame.view if self._options.collaborative else None
        message = messages.AlignedMessage(
            **self._with_envelope(common),
            pose=geo_fields.pose_used(view.pose) if isinstance(view, GroundView) else None,
            offset=(top + first_row, left),
            scale=aligned.grid.scale,
            range=aligned.range,
            sigma=aligned.sigma,
        )
        return Product("aligned", message, frame.content.arrived)

    def _point(self, point: Point) -> Product:
        sent = point.measurement
        message = messages.PointMessage(
            **self._with_envelope(self._common_fields(point)),
            **geo_fields.pose_fields(point.fix),
            **geo_fields.ground_point_fields(point.fix, has_sigma=sent.sigma is not None),
            range=sent.range,
            sigma=sent.sigma,
            row=sent.row,
            column=sent.column,
        )
        return Product("point", message, point.content.arrived)

    def _ground_products(self, frame: Frame) -> _Outputs:
        """Yields the products that need a pose, or nothing if the frame has none."""
        image, view = frame.image, frame.view
        if isinstance(view, NoPose):
            return
        common = self._common_fields(frame)
        if "cloud" in self._wanted:
            is_depth = image.kind == "depth"
            found = cloud.to_enu(image.range, view.to_camera, view.camera, is_depth=is_depth)
            latitude, longitude, height = found.origin
            message = geo_messages.CloudMessage(
                **self._with_envelope(common),
                pose=geo_fields.pose_used(view.pose),
                origin=geo_messages.Origin(latitude=latitude, longitude=longitude, height=height),
                points=found.points,
            )
            yield Product("cloud", message, frame.content.arrived)
        if "projection" in self._wanted or "aligned" in self._wanted:
            yield from self._projection_products(frame, common, view)

    def _projection_products(self, frame: Frame, common: Fields, view: GroundView) -> _Outputs:
        """Yields `projection` and `aligned` for a collaborative sensor that is not boresighted.

        Each range pixel is located on the ground, and then projected through that sensor's model.
        """
        options = self._options
        poses = self._pipeline.sensors.poses(frame.content.stream, frame.content.program)
        if options.collaborative is None:
            return
        sensor = collaborative.sensor_for(frame, options, poses, self._rsm)
        if isinstance(sensor, NoPose):
            yield Fault(Reason.NO_PROJECTION, sensor.reason)
            return
        ground = frame.image.ecef()
        assert ground is not None
        pixels = sensor.model.ground_to_image(ground)
        if "projection" in self._wanted:
            message = geo_messages.ProjectionMessage(
                **self._with_envelope(common),
                pose=geo_fields.pose_used(view.pose),
                sensor=options.collaborative.kind,
                pixels=pixels + np.array([sensor.first_row, 0]),
            )
            yield Product("projection", message, frame.content.arrived)
        if "aligned" in self._wanted:
            limits = (sensor.shape, options.aligned_scale, self._pipeline.limits.pixels)
            try:
                aligned = alignment.align_by_projection(
                    frame.image, ground, pixels, sensor.model, *limits
                )
            except TransformError as error:
                yield Fault(Reason.NO_PROJECTION, str(error))
            else:
                yield self._aligned(frame, common, aligned, sensor.first_row)
