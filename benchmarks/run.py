"""Print the figures of docs/performance.md, beside our targets. Name sections to run only those."""

import argparse
import importlib
import os
import sys

SECTIONS = {
    "products": "products",
    "denoising": "ssa",
    "svd": "ssa",
    "completion": "gaps",
    "signals": "fits",
    "reliability": "reliability",
    "cp": "cp",
    "sweeps": "stock",
    "plugins": "products",
    "tensorly": "stock",
    "solvers": "solvers",
    "accuracy": "solvers",
    "layers": "layers",
}

# By default glibc hands large arrays back to the system, and a baseline that allocates more than
# we do would spend half its time in page faults. It reads these only when a process starts.
KEEP_MEMORY = dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**32))

if __name__ == "__main__":
    if not KEEP_MEMORY.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | KEEP_MEMORY)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    sections = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
    print("| Case | Measured | Target |\n| --- | --- | --- |")
    for section in sections:
        for row in getattr(importlib.import_module(SECTIONS[section]), section)():
            print(row, flush=True)
