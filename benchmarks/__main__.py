"""python -m benchmarks [PART]..."""

import os
import sys
from importlib import import_module

PARTS = (
    "solvers",
    "growth",
    "runner",
    "release",
    "figures",
    "scale",
    "accuracy",
    "recordings",
    "talkers",
    "faults",
    "two_angles",
    "wideband",
    "baselines",
    "exchange",
    "own_models",
    "imperfect",
    "large_arrays",
    "near_field",
)

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")  # before NumPy is imported
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"No benchmark is called {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
print(*import_module("offgrid_cli.runner.provenance").machine().values(), sep=", ")
for part in sys.argv[1:] or PARTS:
    import_module(f"benchmarks.{part}").main()
