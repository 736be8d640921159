"""Compiles hot loops to machine code with Numba, and caches that code on disk.

A loop marked `@kernel` is compiled when it is first called, or by `warm_up`. Numba itself is
imported only then, so that `--help` starts without it.

The cache is looked for in `$NUMBA_CACHE_DIR`, beside the package, and in the user's cache folder.
A read-only folder can be read, and new code goes to the first folder that is writable. A kernel's
files are named by a stamp of everything that its code depends on, so stale code is never loaded.
Files that cannot be loaded are deleted and made again.

Nothing checks a kernel's indices unless `NUMBA_BOUNDSCHECK=1`, as in the tests. A kernel must
therefore check every index that comes from a stream.
"""

import contextlib
import hashlib
import importlib
import inspect
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar, overload

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Signature = tuple[Any, ...]  # a Numba type for each argument

_PACKAGE = Path(__file__).parent
_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")

log = logging.getLogger("rangefeed")
_kernels: list["_Kernel"] = []
_parts: dict[Callable[..., Any], bool] = {}  # each with whether it is registered with Numba
_targets_cpu_family = False


@overload
def kernel(loop: Callable[_P, _R], /) -> Callable[_P, _R]: ...
@overload
def kernel(*signatures: str) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]: ...
def kernel(*given: Any) -> Any:
    """Marks a loop to be compiled. It runs without the GIL, and x / 0 gives infinity or NaN.

    `@kernel("float32[2] int64 out:uint8[1]")` takes a C-contiguous array of two dimensions, a
    number, and an array that it writes to. It refuses other types, so after `warm_up` it never
    compiles in mid-stream. A bare `@kernel` compiles for whatever arrays and numbers it is given,
    and is for work that can wait.
    """
    if callable(given[0]):
        return _Kernel(given[0], ())
    return lambda loop: _Kernel(loop, given)


def kernel_part(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Marks a function that kernels may call. Python code still calls it uncompiled."""
    _parts[function] = False
    return function


def target_cpu_family() -> None:
    """Compiles for a family of processors, so that a cache made on one machine serves another.

    Numba has one target for the whole process, and child processes inherit it. So only the
    commands call this. In a user's own program, kernels are compiled for that program's target.
    """
    global _targets_cpu_family
    _targets_cpu_family = True


def warm_up() -> None:
    """Loads or compiles every kernel that states its types. With a cold cache it takes seconds."""
    for path in sorted(_PACKAGE.rglob("*.py")):
        if b"\n@kernel(" in path.read_bytes():
            parts = path.relative_to(_PACKAGE.parent).with_suffix("").parts
            importlib.import_module(".".join(parts))
    for each in _kernels:
        if each.signatures:
            each.load()


class _Kernel:
    """Stands in for a loop, and compiles it at the first call."""

    __call__ = property(attrgetter("_call"))  # a method would cost as much as a short kernel does

    def __init__(self, loop: Callable[..., Any], signatures: tuple[str, ...]) -> None:
        self.loop, self.signatures = loop, signatures
        self._compiled: dict[_Signature, Any] = {}
        self._by_arguments: dict[object, Any] = {}  # the same, for a bare kernel's calls
        self._call = self._load_and_call
        _kernels.append(self)

    def load(self, types: _Signature = ()) -> Any:
        """Returns Numba's dispatcher for the stated signatures, or else for `types`."""
        # Numba holds this lock when it asks for a kernel that another one calls. A lock of our
        # own could deadlock with it.
        with _numba().core.compiler_lock.global_compiler_lock:
            if types not in self._compiled:
                stated = [tuple(map(_type, signature.split())) for signature in self.signatures]
                self._compiled[types] = self._compile(stated or [types])
        return self._compiled[types]

    def _load_and_call(self, *arguments: Any, **named: Any) -> Any:
        if self.signatures:
            self._call = self.load()
            return self._call(*arguments, **named)
        # These decide the Numba types of arrays and numbers, and are much quicker to find.
        key = tuple(
            (a.dtype, a.ndim, a.flags.num) if hasattr(a, "flags") else type(a) for a in arguments
        )
        if key not in self._by_arguments:
            self._by_arguments[key] = self.load(tuple(map(_numba().typeof, arguments)))
        return self._by_arguments[key](*arguments)

    def _compile(self, signatures: list[_Signature]) -> Any:
        """Loads the loop from the cache or compiles it; without the cache if that is unusable."""
        numba = _numba()
        for part in [part for part, is_registered in _parts.items() if not is_registered]:
            _parts[part] = bool(numba.extending.register_jitable(error_model="numpy")(part))
        options = {"nogil": True, "error_model": "numpy"}
        for _ in range(2):  # the second attempt replaces damaged files
            locator = _CacheLocator.from_function(self.loop, "")
            if self.signatures and not (locator and locator.files()):
                _announce(is_cached=locator is not None)
            if locator is None:
                break
            usual = numba.config.CACHE_LOCATOR_CLASSES
            numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_CacheLocator.__name__}"
            try:
                return numba.njit(signatures, cache=True, **options)(self.loop)
            except Exception as error:  # a damaged file or a full disk; a bug is raised again below
                log.warning("Compiled code in %s is not usable: %r", locator.folder, error)
            finally:
                numba.config.CACHE_LOCATOR_CLASSES = usual
            if not locator.delete_files():
                break
        return numba.njit(signatures, **options)(self.loop)


@cache
def _numba() -> Any:
    if _targets_cpu_family and "numba" not in sys.modules and "NUMBA_CPU_NAME" not in os.environ:
        features = importlib.import_module("llvmlite.binding").get_host_cpu_features()
        is_v3 = all(features.get(name) for name in _X86_64_V3)
        os.environ.update(NUMBA_CPU_NAME="x86-64-v3" if is_v3 else "generic", NUMBA_CPU_FEATURES="")
    numba = importlib.import_module("numba")
    typeof = importlib.import_module("numba.extending").typeof_impl
    typeof.register(_Kernel)(lambda called, _: numba.typeof(called.load()))
    return numba


def _type(word: str) -> Any:
    """Returns the Numba type for one word of a signature, such as `out:uint8[1]`."""
    name, _, rank = word.removeprefix("out:").removesuffix("]").partition("[")
    types, is_input = _numba().types, not word.startswith("out:")
    element = getattr(types, name)
    return types.Array(element, int(rank), "C", readonly=is_input) if rank else element


def _names(code: CodeType) -> Iterator[str]:
    """Yields the global and attribute names that a function uses, in nested functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _dependencies(function: Callable[..., Any]) -> Iterator[bytes]:
    """Yields all that Numba builds into a function's code, from whichever module it comes.

    That is the function's source file, the value of each constant that it uses, the source file of
    each class of ours that it uses, and the same for every kernel and part that it calls.
    """
    names = list(_names(function.__code__))
    yield Path(function.__code__.co_filename).read_bytes()
    used: list[Any] = [*map(function.__globals__.get, names), function.__defaults__]
    modules = [each for each in used if isinstance(each, ModuleType) and _is_ours(each.__name__)]
    for value in (*used, *(vars(module).get(name) for module in modules for name in names)):
        if isinstance(value, _Kernel):
            yield from _dependencies(value.loop)
        elif isinstance(value, FunctionType) and value in _parts:
            yield from _dependencies(value)
        elif isinstance(value, type) and _is_ours(value.__module__):
            yield Path(inspect.getfile(value)).read_bytes()
        elif isinstance(value, int | float | str | bytes | tuple):
            yield repr(value).encode()
        elif hasattr(value, "tobytes") and not isinstance(value, type):  # NumPy's arrays
            yield f"{value.dtype}{value.shape}".encode() + value.tobytes()


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __package__


@cache
def _announce(is_cached: bool) -> None:
    if is_cached:
        log.warning("Compiling for this processor. It takes some seconds, this once.")
    else:
        log.warning(
            "Compiling for this processor. It takes some seconds at every start, "
            "until NUMBA_CACHE_DIR names a writable folder."
        )


@cache
def _stamp(loop: Callable[..., Any]) -> str:
    """Returns a digest of everything that a kernel's machine code depends on."""
    config = _numba().config
    cpu = config.CPU_NAME or importlib.import_module("llvmlite.binding").get_host_cpu_name()
    target = (cpu, config.CPU_FEATURES, bool(config.BOUNDSCHECK))
    build = repr((_numba().__version__, sys.version_info[:2], target, loop.__module__)).encode()
    inputs = (build, Path(__file__).read_bytes(), *dict.fromkeys(_dependencies(loop)))
    return hashlib.sha256(b"".join(inputs)).hexdigest()[:16]


class _CacheLocator:
    """Tells Numba where one kernel's code is cached, through Numba's cache locator interface.

    Numba's own locators refuse a read-only folder, mix code with and without bounds checks, and
    notice a change only in the kernel's own file.
    """

    def __init__(self, folder: Path, loop: Callable[..., Any]) -> None:
        self.folder, self._name, self._stamp = folder, loop.__name__, _stamp(loop)

    @classmethod
    def from_function(cls, loop: Callable[..., Any], _source: str) -> "_CacheLocator | None":
        """Returns a locator for the first folder with the loop's code, or the first writable."""
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        bases = [_numba().config.CACHE_DIR, _PACKAGE / "__pycache__", home[0] != "~" and home]
        locators = [cls(Path(base, "rangefeed"), loop) for base in bases if base]
        filled = next(filter(cls.files, locators), None)
        return filled or next(filter(cls._is_writable, locators), None)

    def files(self, suffix: str = "nbc") -> list[Path]:
        """Returns the kernel's code files. Numba keeps their index in a file that ends in nbi."""
        with contextlib.suppress(OSError):
            return list(self.folder.glob(f"*.{self._name}-{self._stamp}.*.{suffix}"))
        return []

    def delete_files(self) -> bool:
        """Deletes the kernel's code and index, and returns whether that was possible."""
        with contextlib.suppress(OSError):
            for path in self.files("nb[ci]"):
                path.unlink(missing_ok=True)
            return True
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
