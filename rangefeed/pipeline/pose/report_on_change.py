"""Report-on-change: a value holds until it is replaced or cleared, for 30 s at most."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rangefeed.codecs import st1202
from rangefeed.codecs.eg0104 import PredatorSet
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.fields import Value
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1010 import Covariance
from rangefeed.codecs.st1107 import MetricSet

REFRESH_PERIOD_US = 30_000_000
_MAX_COVARIANCES = 16
_NUMBER = (float, int)

Values = Mapping[str, Value | st1202.Transformation | None]
PoseSet = UasSet | MetricSet | PredatorSet

# Not a tag: set by a packet whose checksum was waived, and held as long as its values are.
IS_UNCHECKED = "is_unchecked"
# ST 1107 tag 33, one for each type, in the order that they apply.
TRANSFORMATIONS = {
    kind: f"transformation_{kind.name.lower()}" for kind in st1202.TransformationType
}

# Forms of one quantity, the preferred first.
SENSOR_HEIGHT = ("sensor_hae_extended", "sensor_hae", "sensor_msl")
CENTRE_HEIGHT = ("centre_hae", "centre_msl")
PITCH = ("platform_pitch_full", "platform_pitch")
ROLL = ("platform_roll_full", "platform_roll")
FOCAL_LENGTH = ("focal_length_extended", "focal_length")
CORNERS = tuple(f"corner_{n}_{axis}" for n in range(1, 5) for axis in ("latitude", "longitude"))
_FORMS = (
    *(SENSOR_HEIGHT, CENTRE_HEIGHT, PITCH, ROLL, FOCAL_LENGTH),
    *((corner, f"{corner}_offset") for corner in CORNERS),
)
FORMS_OF = {name: forms for forms in _FORMS for name in forms}

GEODETIC = ("sensor_latitude", "sensor_longitude")
ECEF = ("ecef_x", "ecef_y", "ecef_z")
POSITION = (*GEODETIC, *ECEF)
ATTITUDE = ("platform_heading", *PITCH, *ROLL)
POINTING = (
    *("sensor_azimuth", "sensor_elevation", "sensor_roll"),
    *("angle_to_north", "obliquity", "image_roll"),
    *("azimuth", "pitch", "roll"),
)
POSE = (*POSITION, *SENSOR_HEIGHT, *ATTITUDE, *POINTING)
# What the producer says that it sees.
CENTRE = ("centre_latitude", "centre_longitude")
FOOTPRINT = (*CORNERS, *(f"{corner}_offset" for corner in CORNERS))
_VIEW = {*CENTRE, *CENTRE_HEIGHT, *FOOTPRINT, "slant_range"}


class Report(NamedTuple):
    """The part of a set that is reported on change."""

    values: Values
    covariances: tuple[Covariance, ...] = ()
    clears_covariances: bool = False


def report_of(found: PoseSet, faults: list[Fault], is_unchecked: bool = False) -> Report:
    values: Values = {**found.values, IS_UNCHECKED: 1} if is_unchecked else found.values
    if isinstance(found, PredatorSet):
        return Report(values)
    usable = tuple(pack for pack in found.covariances[-_MAX_COVARIANCES:] if pack.is_usable)
    if unused := len(found.covariances) - len(usable):
        detail = "covariances are unused: too many, no sigmas, or impossible correlations"
        faults.append(Fault(Reason.MALFORMED, detail, unused))
    if isinstance(found, MetricSet) and found.transformations is not None:
        values = {**values, **dict.fromkeys(TRANSFORMATIONS.values())}
        for each in found.transformations:
            kind = each.kind if each.kind in TRANSFORMATIONS else st1202.TransformationType.UNSTATED
            values[TRANSFORMATIONS[st1202.TransformationType(kind)]] = each
    # The errors have changed, to we know not what, so the older ones must not stand.
    return Report(values, usable, found.clears_covariances or unused > 0)


@dataclass(frozen=True, slots=True)
class HeldValues:
    values: Values = field(default_factory=dict)
    sent_us: Mapping[str, int] = field(default_factory=dict)
    covariances: tuple[tuple[int, Covariance], ...] = ()  # each with its time, the newest first

    def updated(self, time_us: int, report: Report) -> "HeldValues":
        """A report that is older than a value leaves that value alone."""
        outdated = self._superseded_by(report)
        sent_us = {
            name: at
            for name, at in self.sent_us.items()
            if time_us - at <= REFRESH_PERIOD_US and not (name in outdated and at < time_us)
        }
        values = {name: self.values[name] for name in sent_us}
        for name, value in report.values.items():
            if sent_us.get(name, time_us) <= time_us:
                values[name], sent_us[name] = value, time_us
        packs = [(time_us, pack) for pack in reversed(report.covariances)]
        packs += [
            (at, pack)
            for at, pack in self.covariances
            if at > time_us or (time_us - at <= REFRESH_PERIOD_US and not report.clears_covariances)
        ]
        newest: dict[tuple[int, ...], tuple[int, Covariance]] = {}
        for at, pack in sorted(packs, key=lambda entry: -entry[0]):
            newest.setdefault(pack.tags, (at, pack))
        return HeldValues(values, sent_us, tuple(newest.values())[:_MAX_COVARIANCES])

    def inheriting(self, parent: "HeldValues") -> "HeldValues":
        """A child's quantity overrides every form of it in the parent, even a preferred one."""
        hidden = {form for name in self.values for form in FORMS_OF.get(name, ())}
        if any(name in self.values for name in POSE):
            hidden |= _VIEW  # that was seen from another pose
        inherited = [name for name in parent.values if name not in hidden]
        return HeldValues(
            {**{name: parent.values[name] for name in inherited}, **self.values},
            {**{name: parent.sent_us[name] for name in inherited}, **self.sent_us},
            (*self.covariances, *parent.covariances),
        )

    def shifted(self, changes: Mapping[str, float]) -> "HeldValues":
        values = {name: (self.number(name) or 0) + change for name, change in changes.items()}
        if abs(latitude := values.get("sensor_latitude", 0)) > 90:
            values["sensor_latitude"] = 90 * latitude / abs(latitude)
        return replace(self, values={**self.values, **values})

    def form(self, *names: str) -> str | None:
        """The first of these that has a value."""
        return next((name for name in names if self.values.get(name) is not None), None)

    def number(self, *names: str) -> float | None:
        for name in names:
            if isinstance(value := self.values.get(name), _NUMBER):
                return float(value)
        return None

    def or_zeros(self, prefix: str, suffixes: str) -> tuple[float, ...]:
        return tuple(self.number(f"{prefix}_{suffix}") or 0.0 for suffix in suffixes)

    def last_sent_us(self, names: Collection[str]) -> int | None:
        latest = None
        for name in names:  # a plain loop, as every packet asks a dozen times
            if (at := self.sent_us.get(name)) is not None and (latest is None or at > latest):
                latest = at
        return latest

    def _superseded_by(self, report: Report) -> set[str]:
        """A preferred form wins within a packet, but not over a later change in a lesser one."""
        outdated: set[str] = set()
        for name in report.values.keys() & FORMS_OF.keys():
            forms, value = FORMS_OF[name], report.values[name]
            # A short pitch or roll without a value has gone out of its range.
            if value != self.values.get(name) and (value is not None or forms in (PITCH, ROLL)):
                outdated.update(forms[: forms.index(name)])
        return outdated
