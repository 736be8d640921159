"""ST 0601 as a tree of substreams: the root set, and the segment and amend sets nested in it.

A segment set (item 100) describes one of several image areas that share the parent's other items.
An amend set (item 101) corrects the parent's items and leaves the originals in place. Either may
hold more of both. Its Metadata Substream ID (MSID, item 143) says which sets of successive packets
belong together (ST 0601.19 §7.6).

    root                        path ""                      the aircraft's position and attitude
    ├── amend, MSID 7           path "amend 7"               a corrected position
    └── segment, MSID 1         path "segment 1"             one turret's angles
        └── amend, no MSID      path "segment 1/amend #0"    its corrected angles

`branches_of` flattens one packet into its sets. `SubstreamTree` is the state that lasts: each node
holds report-on-change values of its own, which override its parent's. ST 1107 and EG 0104 are
trees of one node.

ST 0601.19-41 and -42 require the MSID, but earlier versions had no such item. A set without one is
known by its index among the sets of its kind in the parent.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rangefeed.codecs import st1601
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st0601 import UasSet
from rangefeed.pipeline.pose import report_on_change
from rangefeed.pipeline.pose.camera_pose import Amendment, PoseChoice
from rangefeed.pipeline.pose.report_on_change import REFRESH_PERIOD_US, HeldValues, PoseSet, Report

_MAX_NESTED = 16  # amend and segment sets in a packet or a tree; also ST 1601 sets in a packet
_MAX_NODES = _MAX_NESTED + 1  # with the root

Path = str
ROOT: Path = ""

_EMPTY_REPORT = Report({})


def parent_of(path: Path) -> Path:
    return path.rpartition("/")[0]


def is_amend(path: Path) -> bool:
    return path.rpartition("/")[2].startswith("amend")


def is_anonymous_amend(path: Path) -> bool:
    """Whether a node is, or lies within, an amend set without an MSID.

    Such a set is no substream. Its values apply to its own packet and are not held.
    """
    return "amend #" in path


def base_of(path: Path) -> Path:
    """Returns the root or segment that an amend set corrects. Any other node is its own base."""
    return base_of(parent_of(path)) if is_amend(path) else path


class Branch(NamedTuple):
    """One set of a packet, the root or a nested one, with its place in the tree."""

    path: Path
    found: PoseSet
    report: Report
    results: Sequence[st1601.GeoRegistration] = ()  # its geo-registration sets (item 98)


def branches_of(
    found: PoseSet, is_unchecked: bool, limits: Limits, faults: list[Fault]
) -> list[Branch]:
    """Returns a packet's sets, parents before their children, and adds its problems to `faults`."""
    if not isinstance(found, UasSet):
        return [Branch(ROOT, found, report_on_change.report_of(found, faults, is_unchecked))]
    branches: list[Branch] = []
    result_count = 0

    def visit(node: UasSet, path: Path) -> None:
        nonlocal result_count
        room = max(0, _MAX_NESTED - result_count)
        results = list(_decode_registrations(node, room, limits, faults))
        result_count += len(node.registrations)
        if node.substream is None and results and is_amend(path):
            # Two algorithms may take turns at one index. Their corrections must not be blended.
            path += f"-{zlib.crc32(results[0].algorithm.encode(errors='replace')):08x}"
        report = report_on_change.report_of(node, faults, is_unchecked)
        branches.append(Branch(path, node, report, results))
        for kind, children in (("amend", node.amendments), ("segment", node.segments)):
            for index, child in enumerate(children):
                if len(branches) <= _MAX_NODES:  # one too many is visited, to show the excess
                    visit(child, f"{path}/{kind} {child.substream or f'#{index}'}".lstrip("/"))

    visit(found, ROOT)
    if len(branches) > _MAX_NODES or result_count > _MAX_NESTED:
        detail = f"a packet has over {_MAX_NESTED} amend and segment sets, or ST 1601 sets"
        faults.append(Fault(Reason.LIMIT, detail))
    return branches[:_MAX_NODES]


def _decode_registrations(
    node: UasSet, most: int, limits: Limits, faults: list[Fault]
) -> Iterator[st1601.GeoRegistration]:
    """Decodes the first `most` ST 1601 sets of a node. A corrupt one costs only itself."""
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
    """The state of the root, or of one segment or amend substream."""

    own: HeldValues = field(default_factory=HeldValues)  # without those that it inherits
    reported_us: int = 0  # the time of the latest packet that had this set
    algorithm: str | None = None  # the name that its ST 1601 sets last gave


@dataclass(frozen=True, slots=True)
class SubstreamTree:
    """The values in force in every substream at one time. It is immutable."""

    nodes: Mapping[Path, SubstreamNode] = field(default_factory=dict)  # parents before children

    def updated(self, time_us: int, branches: Sequence[Branch]) -> "SubstreamTree":
        """Returns the tree after a packet.

        A node lapses, as an item does, when no packet has had it for a refresh period. If the tree
        would outgrow its limit, only this packet's nodes are kept.
        """
        reported = {branch.path: branch for branch in branches}
        nodes = {
            path: node
            for path, node in self.nodes.items()
            if time_us - node.reported_us <= (0 if is_anonymous_amend(path) else REFRESH_PERIOD_US)
        }
        nodes |= {path: SubstreamNode() for path in reported if path not in nodes}
        if len(nodes) > _MAX_NODES:
            nodes = {path: node for path, node in nodes.items() if path in reported}
        for path, node in nodes.items():
            branch = reported.get(path)
            nodes[path] = SubstreamNode(
                node.own.updated(time_us, branch.report if branch else _EMPTY_REPORT),
                max(node.reported_us, time_us) if branch else node.reported_us,
                branch.results[0].algorithm if branch and branch.results else node.algorithm,
            )
        return SubstreamTree(nodes)

    def state(self, path: Path) -> HeldValues:
        """Returns the values in force at a node, inherited ones included."""
        own = self.nodes[path].own
        return own.inheriting(self.state(parent_of(path))) if path else own

    def amendment(self, path: Path) -> Amendment | None:
        """Returns a node's index and algorithm among its base's amend sets, if it is one."""
        return self._amendments(base_of(path)).get(path)

    def chosen(self, base: Path, choice: PoseChoice) -> Path | None:
        """Returns the amend set of `base` that the `pose` option selects."""
        found = self._amendments(base)
        if choice in ("first", "last"):
            return next(iter(found) if choice == "first" else reversed(found), None)
        return next((p for p, a in found.items() if choice in (a.index, a.algorithm)), None)

    def _amendments(self, base: Path) -> dict[Path, Amendment]:
        """Numbers the amend sets of a node, and theirs in turn, but not those of its segments."""
        found: dict[Path, Amendment] = {}
        for path, node in self.nodes.items():
            if is_amend(path) and (parent_of(path) == base or parent_of(path) in found):
                found[path] = Amendment(len(found), node.algorithm)
        return found
