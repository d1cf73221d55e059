"""Prints the table of docs/speed.md. Usage: python benchmarks/run.py [SECTION...]"""

import importlib
import os
import sys

SECTIONS = (
    "environments",
    "peers",
    "commands",
    "budgets",
    "tail",
    "scaling",
    "brackets",
    "large_systems",
    "cracks",
    "suites",
    "tables",
    "grids",
    "limits",
    "collecting",
    "false_alarms",
    "intervals",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {min(unknown)!r}. Choose from: {', '.join(SECTIONS)}.")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # only brackets use more cores
    os.environ["MAINTGYM_CACHE"] = "off"
    print("| Measurement | Figure | Target | Met |\n|---|---|---|---|")
    for section in sys.argv[1:] or SECTIONS:
        for name, figure, target, met in importlib.import_module(section).results():
            print(f"| {name} | {figure} | {target} | {'yes' if met else '**no**'} |", flush=True)
