"""`python -m benchmarks [NAME...]`. docs/performance.md has the method."""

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

# As the daemon sets them.
os.environ |= {"OPENBLAS_NUM_THREADS": "1"}

for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
