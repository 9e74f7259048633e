"""Run the benchmarks, or those named, and print a table for each. Leave the machine idle."""

import importlib
import sys

PARTS = (
    "speed",
    "avx2",
    "kernel",
    "scale",
    "choice",
    "adaptive",
    "nonlinear",
    "fields",
    "lq",
    "hedging",
)

for part in sys.argv[1:] or PARTS:
    print(f"\n## {part}\n\n| Case | Measured | Target |\n|---|---|---|")
    for row in importlib.import_module(part).run():
        outcome = "" if row.met is None else ": met" if row.met else ": **missed**"
        print(f"| {row.case} | {row.measured} | {row.target}{outcome} |", flush=True)
