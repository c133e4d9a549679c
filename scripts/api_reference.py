"""Build the API reference from the docstrings with pdoc, into site/ or a folder that you name."""

import sys
from pathlib import Path

import pdoc

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "site")
    pdoc.render.configure(docformat="numpy", show_source=False)
    pdoc.pdoc(
        "hankel_tl", "hankel_tl.nn", "hankel_tl.exact", "hankel_tl.plot", output_directory=folder
    )
    print(f"Open {folder / 'index.html'}")
