"""`python -m tests.fuzz TARGET FOLDER [libFuzzer flags]`. Needs `pip install atheris`."""

import os
import sys
from pathlib import Path
from types import CodeType

import atheris

from rangefeed import compiled

os.environ["NUMBA_BOUNDSCHECK"] = "1"

with atheris.instrument_imports(include=["rangefeed"]):
    from tests.fuzz.targets import SEEDS, TARGETS

# Numba cannot compile instrumented bytecode, so each kernel gets its plain form back.
for module in [module for name, module in sys.modules.items() if name.startswith("rangefeed.")]:
    loops = [value.loop for value in vars(module).values() if isinstance(value, compiled._Kernel)]
    if loops:
        plain = compile(Path(module.__file__).read_text(), module.__file__, "exec").co_consts
        codes = {code.co_name: code for code in plain if isinstance(code, CodeType)}
        for loop in loops:
            loop.__code__ = codes[loop.__name__]
compiled.warm_up()

target, folder = TARGETS[sys.argv[1]], Path(sys.argv[2])
(folder / "corpus").mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(SEEDS[target]):
    (folder / "corpus" / f"seed-{number}").write_bytes(seed)
# The limit is on each allocation, since memory grows with every run under atheris itself.
flags = ["-max_total_time=600", "-timeout=10", "-rss_limit_mb=0", "-malloc_limit_mb=256"]
flags.append(f"-artifact_prefix={folder}/")
atheris.Setup([sys.argv[0], *flags, *sys.argv[3:], str(folder / "corpus")], target)
atheris.Fuzz()
