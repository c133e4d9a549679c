"""Print the table of docs/performance.md. Name sections to run only those."""

import argparse
import importlib

SECTIONS = {
    "products": "products",
    "plugins": "products",
    "tensorly": "solvers",
    "solvers": "solvers",
    "accuracy": "solvers",
    "signals": "fits",
    "layers": "layers",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    sections = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
    print("| Case | Measured | Target |\n| --- | --- | --- |")
    for section in sections:
        for row in getattr(importlib.import_module(SECTIONS[section]), section)():
            print(row, flush=True)
