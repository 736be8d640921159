"""Report-on-change: the values in force, when each packet sends only some of them.

To save bandwidth, an ST 0601 producer sends an item when it changes, and at least once in each
Metadata Refresh Period (ST 0601.19 §6.5, ST 0107.5 §6.3.4). So a receiver must remember:

    the item is sent                 its value holds from the packet's time on
    it is left out                   the last value holds
    it is sent with a length of 0    it is unknown at once (ST 0107.4-17), which we hold as None
    it is not sent for 30 s          it is unknown (ST 0107.4-15 and -18), and we forget it

`report_of` takes from a decoded set what these rules apply to, and `HeldValues.updated` applies
them. We read ST 1107 and EG 0104 by the same rules. Items go by the names that the codecs give
them, and the groups of names that this folder works with are defined here.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rangefeed.codecs.eg0104 import PredatorSet
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.fields import Value
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1010 import Covariance
from rangefeed.codecs.st1107 import MetricSet
from rangefeed.codecs.st1202 import Transformation, TransformationType

REFRESH_PERIOD_US = 30_000_000
_MAX_COVARIANCES = 16
_NUMBER = (float, int)

Values = Mapping[str, Value | Transformation | None]
PoseSet = UasSet | MetricSet | PredatorSet

# Not an item: a flag that a packet with a waived checksum sets. It holds as long as its values do.
IS_UNCHECKED = "is_unchecked"
# ST 1107 tag 33 may come once for each type of transformation, so each type gets a name.
TRANSFORMATIONS = {kind: f"transformation_{kind.name.lower()}" for kind in TransformationType}

# Some quantities have several forms, listed here with the preferred one first. In one packet,
# full range wins over restricted range (ST 0601.8-16), height above the ellipsoid over height
# above mean sea level (ST 0601.8-17), and an extended item over the original (ST 0601.9-21).
SENSOR_HEIGHT = ("sensor_hae_extended", "sensor_hae", "sensor_msl")
CENTRE_HEIGHT = ("centre_hae", "centre_msl")
PITCH = ("platform_pitch_full", "platform_pitch")
ROLL = ("platform_roll_full", "platform_roll")
FOCAL_LENGTH = ("focal_length_extended", "focal_length")
_CORNERS = tuple(f"corner_{n}_{axis}" for n in range(1, 5) for axis in ("latitude", "longitude"))
_FORMS = (
    *(SENSOR_HEIGHT, CENTRE_HEIGHT, PITCH, ROLL, FOCAL_LENGTH),
    *((corner, f"{corner}_offset") for corner in _CORNERS),
)
FORMS_OF = {name: forms for forms in _FORMS for name in forms}

# The items that make up a pose.
GEODETIC = ("sensor_latitude", "sensor_longitude")
ECEF = ("ecef_x", "ecef_y", "ecef_z")
POSITION = (*GEODETIC, *ECEF)
ATTITUDE = ("platform_heading", *PITCH, *ROLL)
POINTING = (
    *("sensor_azimuth", "sensor_elevation", "sensor_roll"),  # ST 0601
    *("angle_to_north", "obliquity", "image_roll"),  # EG 0104
    *("azimuth", "pitch", "roll"),  # ST 1107
)
POSE = (*POSITION, *SENSOR_HEIGHT, *ATTITUDE, *POINTING)

# The items in which the producer says what it sees from that pose (ST 0601.19 §7.3).
CENTRE = ("centre_latitude", "centre_longitude")
FOOTPRINT = (*_CORNERS, *(f"{corner}_offset" for corner in _CORNERS))
_SEEN_FROM_POSE = {*CENTRE, *CENTRE_HEIGHT, *FOOTPRINT, "slant_range"}


class Report(NamedTuple):
    """The items of one set that are reported on change."""

    values: Values
    covariances: tuple[Covariance, ...] = ()  # ST 1010 packs
    clears_covariances: bool = False  # whether the packs that are held no longer apply


def report_of(found: PoseSet, faults: list[Fault], is_unchecked: bool = False) -> Report:
    """Returns what a set reports, and adds to `faults` if it has covariances that are unusable."""
    values: Values = {**found.values, IS_UNCHECKED: 1} if is_unchecked else found.values
    if isinstance(found, PredatorSet):
        return Report(values)
    usable = tuple(pack for pack in found.covariances[-_MAX_COVARIANCES:] if pack.is_usable)
    if unused := len(found.covariances) - len(usable):
        detail = "covariances are unused: too many, no sigmas, or impossible correlations"
        faults.append(Fault(Reason.MALFORMED, detail, unused))
    if isinstance(found, MetricSet) and found.transformations is not None:
        # The transformations form one chain, so a set that sends any replaces them all.
        values = {**values, **dict.fromkeys(TRANSFORMATIONS.values())}
        for each in found.transformations:
            kind = each.kind if each.kind in TRANSFORMATIONS else TransformationType.UNSTATED
            values[TRANSFORMATIONS[TransformationType(kind)]] = each
    # An unusable pack still shows that the errors have changed, so the older packs must go.
    return Report(values, usable, found.clears_covariances or unused > 0)


@dataclass(frozen=True, slots=True)
class HeldValues:
    """The values in force at one time, each with the time at which it was last sent.

    It is immutable, so each sample of the history keeps the values of its own time.
    """

    values: Values = field(default_factory=dict)
    sent_us: Mapping[str, int] = field(default_factory=dict)
    covariances: tuple[tuple[int, Covariance], ...] = ()  # each with its time, the newest first

    def updated(self, time_us: int, report: Report) -> "HeldValues":
        """Returns the values in force after a report. A late report leaves newer values alone."""
        superseded = self._superseded_by(report)
        sent_us = {
            name: at
            for name, at in self.sent_us.items()
            if time_us - at <= REFRESH_PERIOD_US and not (name in superseded and at < time_us)
        }
        values = {name: self.values[name] for name in sent_us}
        for name, value in report.values.items():
            if sent_us.get(name, time_us) <= time_us:
                values[name], sent_us[name] = value, time_us

        # Covariance packs hold in the same way: the newest for each list of tags.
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
        """Returns these values of a segment or amend set, with its parent's for the rest.

        A quantity of ours overrides every form of it in the parent, even a preferred one.
        """
        hidden = {form for name in self.values for form in FORMS_OF.get(name, ())}
        if any(name in self.values for name in POSE):
            hidden |= _SEEN_FROM_POSE  # the parent's are true of its pose, and not of ours
        inherited = [name for name in parent.values if name not in hidden]
        return HeldValues(
            {**{name: parent.values[name] for name in inherited}, **self.values},
            {**{name: parent.sent_us[name] for name in inherited}, **self.sent_us},
            (*self.covariances, *parent.covariances),
        )

    def shifted(self, changes: Mapping[str, float]) -> "HeldValues":
        """Returns these values with `changes` added. The latitude stops at a pole."""
        values = {name: (self.number(name) or 0) + change for name, change in changes.items()}
        if abs(latitude := values.get("sensor_latitude", 0)) > 90:
            values["sensor_latitude"] = 90 * latitude / abs(latitude)
        return replace(self, values={**self.values, **values})

    def form(self, *names: str) -> str | None:
        """Returns the first of `names` that has a value."""
        return next((name for name in names if self.values.get(name) is not None), None)

    def number(self, *names: str) -> float | None:
        """Returns the value of the first of `names` that has a numeric one."""
        for name in names:
            if isinstance(value := self.values.get(name), _NUMBER):
                return float(value)
        return None

    def or_zeros(self, prefix: str, suffixes: str) -> tuple[float, ...]:
        """Returns the item `prefix_s` for each character s of `suffixes`, with 0 for an unknown."""
        return tuple(self.number(f"{prefix}_{suffix}") or 0.0 for suffix in suffixes)

    def last_sent_us(self, names: Collection[str]) -> int | None:
        """Returns the time of the latest packet that sent any of `names`, even to clear it."""
        latest = None
        for name in names:  # a plain loop, as every packet asks a dozen times
            if (at := self.sent_us.get(name)) is not None and (latest is None or at > latest):
                latest = at
        return latest

    def _superseded_by(self, report: Report) -> set[str]:
        """Returns the preferred forms that are out of date, because a lesser form has changed.

        Otherwise a producer that stops sending the full-range pitch, and goes on with the
        restricted one, would have its pitch frozen for a refresh period.
        """
        superseded: set[str] = set()
        for name in report.values.keys() & FORMS_OF.keys():
            forms, value = FORMS_OF[name], report.values[name]
            # A restricted pitch or roll loses its value when it goes out of range
            # (ST 0601.13-27), so for those two that is a change as well.
            if value != self.values.get(name) and (value is not None or forms in (PITCH, ROLL)):
                superseded.update(forms[: forms.index(name)])
        return superseded
