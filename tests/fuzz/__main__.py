"""Fuzzes one of the targets in `targets.py`. It needs `pip install atheris`.

Usage: python -m tests.fuzz TARGET FOLDER [libFuzzer flags]
"""

import importlib
import os
import pkgutil
import sys
from pathlib import Path
from types import CodeType

import atheris

import rangefeed
from rangefeed import compiled

os.environ["NUMBA_BOUNDSCHECK"] = "1"

with atheris.instrument_imports(include=["rangefeed"]):
    for module in pkgutil.walk_packages(rangefeed.__path__, "rangefeed."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)

# Numba cannot compile instrumented bytecode, so kernels and their parts get the original back.
for loop in [*(each.loop for each in compiled._kernels), *compiled._parts]:
    path = loop.__code__.co_filename
    codes = compile(Path(path).read_text(), path, "exec").co_consts
    loop.__code__ = next(c for c in codes if isinstance(c, CodeType) and c.co_name == loop.__name__)
compiled.warm_up()

from tests.fuzz.targets import SEEDS, TARGETS  # noqa: E402 - making the seeds runs kernels

target, folder = TARGETS[sys.argv[1]], Path(sys.argv[2])
(folder / "corpus").mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(SEEDS[target]):
    (folder / "corpus" / f"seed-{number}").write_bytes(seed)
# Memory is limited for each allocation and not in total, since atheris itself grows with each run.
flags = ["-max_total_time=600", "-timeout=10", "-rss_limit_mb=0", "-malloc_limit_mb=256"]
flags.append(f"-artifact_prefix={folder}/")
atheris.Setup([sys.argv[0], *flags, *sys.argv[3:], str(folder / "corpus")], target)
atheris.Fuzz()
