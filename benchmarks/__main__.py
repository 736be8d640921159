"""Runs the benchmarks: `python -m benchmarks [NAME...]`.

docs/reference/performance.md describes the method.
"""

import importlib
import os
import sys

NAMES = (
    "decode",
    "products",
    "exports",
    "sensor_models",
    "scaling",
    "loss",
    "healing",
    "live",
    "isolation",
)

# The daemon makes these settings for itself. In the environment they reach every child process,
# since Mosquitto and its subscriber need the allocator's two just as much.
os.environ |= {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(16 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(64 * 2**20),
}

for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
