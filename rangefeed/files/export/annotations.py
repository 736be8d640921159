"""What a file must say of the frames in it: their security markings and their warnings."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True, slots=True)
class FileAnnotations:
    markings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, marking: str | None, warnings: tuple[str, ...]) -> Self:
        return cls((marking,) if marking else (), tuple(warnings))

    def __or__(self, other: "FileAnnotations") -> "FileAnnotations":
        return FileAnnotations(
            tuple(dict.fromkeys(self.markings + other.markings)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    @property
    def security(self) -> str | None:
        return "; ".join(self.markings) or None
