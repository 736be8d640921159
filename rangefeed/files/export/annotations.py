"""What an exported file must say about its frames, beside their geometry."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True, slots=True)
class FileAnnotations:
    """The security markings and quality warning codes of the frames in one file.

    `|` joins those of two frames, in order and without repeats.
    """

    markings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, marking: str | None, warnings: Iterable[str]) -> Self:
        return cls((marking,) if marking else (), tuple(warnings))

    def __or__(self, other: "FileAnnotations") -> "FileAnnotations":
        return FileAnnotations(
            tuple(dict.fromkeys(self.markings + other.markings)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    @property
    def security(self) -> str | None:
        """All the markings as one line, or None if there are none."""
        return "; ".join(self.markings) or None
