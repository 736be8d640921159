"""Turns plain loops into machine code, with Numba, and keeps that code on disk.

Numba is imported when a kernel is first needed. Code is looked for in `$NUMBA_CACHE_DIR`, beside
the package and in the user's cache folder, read-only or not, and new code goes to the first of
them that is writable. Nothing checks a kernel's indices unless `NUMBA_BOUNDSCHECK=1`, so it must.
"""

import contextlib
import hashlib
import importlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, overload

_P = ParamSpec("_P")
_R = TypeVar("_R")

_PACKAGE = Path(__file__).parent
_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")

log = logging.getLogger("rangefeed")
_kernels: list["_Kernel"] = []
_parts: dict[Callable[..., Any], bool] = {}  # and whether Numba has been told of each


@overload
def kernel(loop: Callable[_P, _R], /) -> Callable[_P, _R]: ...
@overload
def kernel(*signatures: str) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]: ...
def kernel(*given: Any) -> Any:
    """Compiles a loop. It runs without the GIL, and division by zero gives infinity or NaN.

    `@kernel("float32[2] int64 out:uint8[1]")` takes a C-contiguous array of two dimensions, a
    number, and an array that it writes to. It refuses other types, so it never compiles in
    mid-stream. A bare `@kernel` compiles for what it is given, and is for work that can wait.
    """
    if callable(given[0]):
        return _Kernel(given[0], ())
    return lambda loop: _Kernel(loop, given)


def kernel_part(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Lets kernels call a function, and leaves it as it is for Python.

    Import one of another module by its own name, so that a change to that module is noticed.
    """
    _parts[function] = False
    return function


def warm_up() -> None:
    """Loads or compiles every kernel that states its types. It blocks, for seconds if cold."""
    for path in sorted(_PACKAGE.rglob("*.py")):
        if b"\n@kernel(" in path.read_bytes():
            importlib.import_module(
                ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
            )
    for each in _kernels:
        if each.signatures:
            each.load()


class _Kernel:
    __call__ = property(attrgetter("_call"))  # a method would cost as much as a short kernel does

    def __init__(self, loop: Callable[..., Any], signatures: tuple[str, ...]) -> None:
        self.loop, self.signatures = loop, signatures
        self._compiled: Any = None
        self._call = lambda *arguments, **named: self.load()(*arguments, **named)
        _kernels.append(self)

    def load(self) -> Any:
        # Numba's own lock, since it asks for a kernel's parts while holding that.
        with _numba().core.compiler_lock.global_compiler_lock:
            self._call = self._compiled = self._compiled or self._compile()
        return self._compiled

    def _compile(self) -> Any:
        numba = _numba()
        for function in [function for function, is_told in _parts.items() if not is_told]:
            _parts[function] = bool(numba.extending.register_jitable(error_model="numpy")(function))
        types = [tuple(map(_type, signature.split())) for signature in self.signatures] or None
        options = {"nogil": True, "error_model": "numpy"}
        shelf = _Shelf.from_function(self.loop, self.loop.__code__.co_filename)
        if types and not (shelf and shelf.is_stocked()):
            _announce(is_kept=shelf is not None)
        if shelf:
            usual = numba.config.CACHE_LOCATOR_CLASSES
            numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_Shelf.__name__}"
            try:
                return numba.njit(types, cache=True, **options)(self.loop)
            except Exception as error:  # a full disk or a damaged file; a bug is raised again
                log.warning("Compiled code in %s is not usable: %r", shelf.folder, error)
            finally:
                numba.config.CACHE_LOCATOR_CLASSES = usual
        return numba.njit(types, **options)(self.loop)


@cache
def _numba() -> Any:
    if "numba" not in sys.modules and "NUMBA_CPU_NAME" not in os.environ:
        # Code for a family of processors, so that an image built on one starts warm on another.
        features = importlib.import_module("llvmlite.binding").get_host_cpu_features()
        is_v3 = all(features.get(name) for name in _X86_64_V3)
        os.environ.update(NUMBA_CPU_NAME="x86-64-v3" if is_v3 else "generic", NUMBA_CPU_FEATURES="")
    numba = importlib.import_module("numba")
    typeof = importlib.import_module("numba.extending").typeof_impl
    typeof.register(_Kernel)(lambda part, _: numba.typeof(part.load()))
    return numba


def _type(word: str) -> Any:
    name, _, rank = word.removeprefix("out:").removesuffix("]").partition("[")
    types, is_input = _numba().types, not word.startswith("out:")
    element = getattr(types, name)
    return types.Array(element, int(rank), "C", readonly=is_input) if rank else element


def _sources(loop: Callable[..., Any]) -> Iterator[str]:
    """The files of a loop and of its parts."""
    yield loop.__code__.co_filename
    for named in map(loop.__globals__.get, loop.__code__.co_names):
        if isinstance(named, _Kernel):
            yield from _sources(named.loop)
        elif isinstance(named, FunctionType) and named in _parts:
            yield from _sources(named)


@cache
def _announce(is_kept: bool) -> None:
    if is_kept:
        log.warning("Compiling for this processor. It takes some seconds, this once.")
    else:
        log.warning(
            "Compiling for this processor. It takes some seconds at every start, "
            "until NUMBA_CACHE_DIR names a writable folder."
        )


class _Shelf:
    """Where one kernel's code lies: a cache locator, in Numba's terms.

    Numba's own refuse a read-only folder, and mix code with and without bounds checks.
    """

    def __init__(self, folder: Path, loop: Callable[..., Any], stamp: str) -> None:
        self.folder, self._name, self._stamp = folder, loop.__name__, stamp

    @classmethod
    def from_function(cls, loop: Callable[..., Any], _source: str) -> "_Shelf | None":
        config = _numba().config
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        bases = [config.CACHE_DIR, _PACKAGE / "__pycache__", not home.startswith("~") and home]
        target = (config.CPU_NAME, config.CPU_FEATURES, bool(config.BOUNDSCHECK))
        build = repr((_numba().__version__, sys.version_info[:2], target, loop.__module__))
        texts = b"".join(Path(path).read_bytes() for path in sorted({__file__, *_sources(loop)}))
        stamp = hashlib.sha256(build.encode() + texts).hexdigest()[:16]
        shelves = [cls(Path(base, "rangefeed"), loop, stamp) for base in bases if base]
        stocked = next(filter(cls.is_stocked, shelves), None)
        return stocked or next(filter(cls._is_writable, shelves), None)

    def is_stocked(self) -> bool:
        with contextlib.suppress(OSError):
            return any(self.folder.glob(f"*.{self._name}-{self._stamp}.*.nbc"))
        return False

    def _is_writable(self) -> bool:
        with contextlib.suppress(OSError):
            self.ensure_cache_path()
            return True
        return False

    def ensure_cache_path(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.folder).close()

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return self._stamp
