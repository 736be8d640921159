"""Where each strip of a frame goes, remembered so that a frame with holes can be placed too."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from rangefeed.codecs.faults import DecodeError, Reason

Pair = tuple[int, int]


@dataclass(frozen=True)
class StripLayout:
    grid: Pair  # sections in X and Y
    shapes: Mapping[Pair, Pair]  # by section number

    @property
    def count(self) -> int:
        return self.grid[0] * self.grid[1]

    @property
    def is_whole(self) -> bool:
        return len(self.shapes) == self.count

    @property
    def is_vertical(self) -> bool:
        return self.grid[0] > 1

    def merged_with(self, earlier: "StripLayout | None") -> "StripLayout":
        """With the shapes of earlier frames filled in, unless those were laid out otherwise."""
        if earlier and earlier == self:
            return earlier  # which has worked out its placement
        if earlier is None or earlier.grid != self.grid or self.is_whole:
            return self
        shapes = {**earlier.shapes, **self.shapes}
        agrees = all(shapes[number] == shape for number, shape in earlier.shapes.items())
        return StripLayout(self.grid, shapes) if agrees and len(shapes) <= self.count else self

    @cached_property
    def placement(self) -> tuple[Pair, dict[Pair, slice]]:
        """The frame's shape, and each strip's rows or columns in order."""
        if min(self.grid) > 1:
            raise _bad(f"{self.grid[0]} × {self.grid[1]} sections are not strips")
        numbers = sorted(self.shapes)
        # The standard's figures and prose disagree on X and Y, so go by the one that varies.
        xs, ys = (sorted({number[axis] for number in numbers}) for axis in (0, 1))
        varying, fixed = (xs, ys) if len(xs) > 1 else (ys, xs)
        counted = varying[0] <= 1 and varying[-1] - varying[0] == self.count - 1
        if not counted or fixed not in ([0], [1]):
            raise _bad(f"section numbers {numbers[:8]} do not count {self.count} strips")

        along = int(self.is_vertical)
        breadths = {shape[1 - along] for shape in self.shapes.values()}
        if len(breadths) > 1:
            raise _bad(f"strips differ in {'height' if along else 'width'}")
        spans, end = {}, 0
        for number in numbers:
            spans[number] = slice(end, end := end + self.shapes[number][along])
        breadth = breadths.pop()
        return ((breadth, end) if along else (end, breadth)), spans


def _bad(detail: str) -> DecodeError:
    return DecodeError(detail, Reason.BAD_LAYOUT)
