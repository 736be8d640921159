"""The optional libraries behind some formats."""

import importlib
from collections.abc import Collection

from rangefeed.config.errors import UserError

_NEEDS = {
    "cloud": ["laspy", "lazrs"],
    "tiff": ["tifffile"],
    "dsm": ["tifffile"],
    "las": ["laspy"],
    "laz": ["laspy", "lazrs"],
}


def require(formats: Collection[str]) -> None:
    for name in formats:
        for library in _NEEDS.get(name, ()):
            try:
                importlib.import_module(library)
            except ImportError:
                hint = f"pip install {' '.join(_NEEDS[name])}"
                raise UserError(f"--format {name} needs the export extra: {hint}") from None
