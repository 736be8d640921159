"""ST 0601 as a tree of substreams: the root, and the segment and amend sets within it.

Each node has report-on-change values of its own, which override its parent's. ST 1107 and
EG 0104 are trees of one node.
"""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rangefeed.codecs import st1601
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st0601 import UasSet
from rangefeed.pipeline.pose.camera_pose import Amendment, PoseChoice
from rangefeed.pipeline.pose.report_on_change import (
    REFRESH_PERIOD_US,
    HeldValues,
    PoseSet,
    Report,
    report_of,
)

MAX_NESTED = 16  # amend and segment sets in a packet or a tree; also a packet's ST 1601 sets

# Such as "segment 1/amend 2", by item 143. A set without that item goes by its place: "amend #0".
Path = str
ROOT: Path = ""

_EMPTY_REPORT = Report({})


def parent_of(path: Path) -> Path:
    return path.rpartition("/")[0]


def is_amend(path: Path) -> bool:
    return path.rpartition("/")[2].startswith("amend")


def is_anonymous_amend(path: Path) -> bool:
    """An amend set without an identifier is no substream: it speaks of its own packet alone."""
    return "amend #" in path


class Branch(NamedTuple):
    """One set of a packet, at any depth."""

    path: Path
    found: PoseSet
    report: Report
    results: Sequence[st1601.GeoRegistration] = ()


def branches_of(
    found: PoseSet, is_unchecked: bool, limits: Limits, faults: list[Fault]
) -> list[Branch]:
    """Parents before their children."""
    if not isinstance(found, UasSet):
        return [Branch(ROOT, found, report_of(found, faults, is_unchecked))]
    branches: list[Branch] = []
    result_count = 0

    def visit(node: UasSet, path: Path) -> None:
        nonlocal result_count
        room = max(0, MAX_NESTED - result_count)
        results = list(_registrations(node, room, limits, faults))
        result_count += len(node.registrations)
        if node.substream is None and results and is_amend(path):
            path += f"-{zlib.crc32(results[0].algorithm.encode(errors='replace')):08x}"
        branches.append(Branch(path, node, report_of(node, faults, is_unchecked), results))
        seen: Counter[str] = Counter()
        for kind, children in (("amend", node.amendments), ("segment", node.segments)):
            for child in children:
                if len(branches) <= MAX_NESTED + 1:
                    visit(child, f"{path}/{kind} {child.substream or f'#{seen[kind]}'}".lstrip("/"))
                seen[kind] += 1

    visit(found, ROOT)
    if len(branches) > MAX_NESTED + 1 or result_count > MAX_NESTED:
        detail = f"a packet has over {MAX_NESTED} amend and segment sets, or ST 1601 sets"
        faults.append(Fault(Reason.LIMIT, detail))
    return branches[: MAX_NESTED + 1]


def _registrations(
    node: UasSet, most: int, limits: Limits, faults: list[Fault]
) -> Iterator[st1601.GeoRegistration]:
    for value in node.registrations[:most]:
        try:
            result = st1601.decode(value, limits)
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"ST 0601 tag 98: {error}"))
        else:
            faults += result.faults
            yield result


@dataclass(frozen=True, slots=True)
class SubstreamNode:
    own: HeldValues = field(default_factory=HeldValues)
    reported_us: int = 0
    algorithm: str | None = None  # of the last ST 1601 set in it


@dataclass(frozen=True, slots=True)
class SubstreamTree:
    nodes: Mapping[Path, SubstreamNode] = field(
        default_factory=dict
    )  # parents before their children

    def updated(self, time_us: int, branches: Sequence[Branch]) -> "SubstreamTree":
        news = {branch.path: branch for branch in branches}
        nodes = {
            path: node
            for path, node in self.nodes.items()
            if time_us - node.reported_us <= (0 if is_anonymous_amend(path) else REFRESH_PERIOD_US)
        }
        nodes |= {path: SubstreamNode() for path in news if path not in nodes}
        if len(nodes) > MAX_NESTED + 1:
            nodes = {path: node for path, node in nodes.items() if path in news}
        for path, node in nodes.items():
            branch = news.get(path)
            nodes[path] = SubstreamNode(
                node.own.updated(time_us, branch.report if branch else _EMPTY_REPORT),
                max(node.reported_us, time_us) if branch else node.reported_us,
                branch.results[0].algorithm if branch and branch.results else node.algorithm,
            )
        return SubstreamTree(nodes)

    def state(self, path: Path) -> HeldValues:
        """The values in force at a node."""
        own = self.nodes[path].own
        return own.inheriting(self.state(parent_of(path))) if path else own

    def amendments(self, holder: Path) -> dict[Path, Amendment]:
        """The amend sets of a node, and theirs, but not those of its segments."""
        found: dict[Path, Amendment] = {}
        for path, node in self.nodes.items():
            if is_amend(path) and (parent_of(path) == holder or parent_of(path) in found):
                found[path] = Amendment(len(found), node.algorithm)
        return found

    def amendment(self, path: Path) -> Amendment | None:
        """What a node is among the amend sets of the segment or root that it amends."""
        holder = path
        while is_amend(holder):
            holder = parent_of(holder)
        return self.amendments(holder).get(path)

    def chosen(self, holder: Path, choice: PoseChoice) -> Path | None:
        found = self.amendments(holder)
        if choice in ("first", "last"):
            return next(iter(found) if choice == "first" else reversed(found), None)
        return next((p for p, a in found.items() if choice in (a.index, a.algorithm)), None)
