"""Formats the findings of `rangefeed inspect` as text for a person."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from rangefeed.config.errors import printable
from rangefeed.files.summaries import counted
from rangefeed.files.survey import Findings


def render(found: Findings) -> str:
    lines = [f"{found['source']}: {_overview(found)}"]
    sections = {
        "Link": _link(found["link"]),
        "PIDs": map(_pid, found["pids"]),
        "KLV": map(_klv, found["klv"]),
        "Range": _ranges(found),
        "Faults": (
            f"{f['reason']} x{f['count']}: {f['first']}. {f['advice']}" for f in found["faults"]
        ),
        "Warnings": (
            f"{w['code']} x{w['count']}: {w['first']}. {w['advice']}" for w in found["warnings"]
        ),
    }
    for title, entries in sections.items():
        if body := [f"  {entry}" for entry in entries]:
            lines += ["", title, *body]
    lines += ["", *found["notes"]] if found["notes"] else []
    return "\n".join(map(printable, lines))


def _overview(found: Findings) -> str:
    parts = [
        found["wrapping"] and f"{found['wrapping']}{' in RTP' if found['rtp'] else ''}",
        found["packet_bytes"] and f"{found['packet_bytes']}-byte packets",
        found["packet_bytes"] and counted(len(found["programs"]), "program"),
        f"{found['bytes']:,} bytes",
        found["seconds"] and f"{found['seconds']:.1f} s, {found['bits_per_s'] / 1e6:.2f} Mbit/s",
    ]
    return ", ".join(filter(None, parts))


def _link(link: Findings) -> Iterator[str]:
    if link.get("lost") is not None:
        fates = f"{link['repaired']} repaired, {link['lost_for_good']} lost for good"
        yield f"{counted(link['lost'], 'packet')} lost: {fates}"
    if link.get("round_trip_s") is not None:
        yield f"round trip {1000 * link['round_trip_s']:.0f} ms"
    if link.get("fec_packets"):
        columns, rows = link["fec_matrix"] or (None, None)
        matrix = f", {columns} columns by {rows} rows" if rows else ""
        foreign = ", which does not fit this stream" * (link["fec_matches"] is False)
        yield f"{counted(link['fec_packets'], 'packet')} of ST 2022-1 FEC{matrix}{foreign}"


def _pid(row: Findings) -> str:
    listed = row["stream_type"] is not None
    origin = (
        f" (program {row['program']}, stream type 0x{row['stream_type']:02X})" if listed else ""
    )
    return f"{row['pid']:4} 0x{row['pid']:04X} {row['packets']:8} packets  {row['holds']}{origin}"


def _carrier(row: Findings) -> str:
    """Says which PID, metadata service and substream carry a set."""
    service = f", service {row['service']}" if row["service"] else ""
    carrier = "" if row["pid"] is None else f" on PID {row['pid']}{service}"
    return carrier + (f" in substream {row['substream']}" if row["substream"] else "")


def _klv(row: Findings) -> str:
    name = f"unknown set {row['key']}" if row["set"] == "other" else row["set"]
    return f"{name}: {counted(row['packets'], 'packet')}{_carrier(row)}"


def _when(time_us: int) -> str:
    try:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time_us)
    except OverflowError:
        return f"{time_us} us"
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _ranges(found: Findings) -> Iterator[str]:
    if found["range_versions"]:
        yield f"ST 1002 version {', '.join(map(str, found['range_versions']))}"
    for row in found["range_streams"]:
        rate = f", {row['frames_per_s']:g}/s" if row["frames_per_s"] else ""
        span = f"{_when(row['first_time_us'])} to {_when(row['last_time_us'])}"
        yield f"{counted(row['frames'], 'frame')}{_carrier(row)}{rate}, {span}"
        yield from row["forms"]
    for outcome in ("incomplete", "dropped"):
        if count := found["frames"].get(outcome):
            yield f"{counted(count, 'frame')} {outcome}"
    if found["frames_lost"]:
        yield f"{counted(found['frames_lost'], 'frame')} lost whole"
    if found["points"]:
        yield counted(found["points"], "single-point measurement")
