"""The KLV sets that we know, by key: their names for metrics and reports, and their decoders."""

from rangefeed.codecs import eg0104, klv, st0102, st0601, st1002, st1107, st1601
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import Limits

NAMES = {
    st1002.KEY: "ST 1002",
    st0601.KEY: "ST 0601",
    st1107.KEY: "ST 1107",
    st1601.KEY: "ST 1601",
    st0102.KEY: "ST 0102",
    st0102.UNIVERSAL_KEY: "ST 0102",
    eg0104.KEY: "EG 0104",
}
OTHER = "other"

Metadata = (
    st0601.UasSet | st1107.MetricSet | eg0104.PredatorSet | st1601.GeoRegistration | st0102.Marking
)


def decode_metadata(key: bytes, value: Buffer, limits: Limits) -> Metadata | None:
    """Decodes the value of any known set other than ST 1002. Returns None for another key."""
    match key:
        case st0601.KEY:
            return st0601.decode(value, limits)
        case st1107.KEY:
            return st1107.decode(value)
        case eg0104.KEY:
            return eg0104.decode(value)
        case st1601.KEY:
            return st1601.decode(value, limits)
    if klv.designator(key) in st0102.SETS:
        return st0102.decode(value)
    if klv.designator(key) == st0102.CLASSIFICATION_ITEM:
        return st0102.decode_lone_classification(value)
    return None
