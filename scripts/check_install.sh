#!/usr/bin/env bash
# Build the sdist and the wheel. Install the wheel, and the last commit by its git URL, in clean
# environments with no extras, and run the README's first example outside the clone.
set -eo pipefail
. "$(dirname "$0")/environment.sh"
clone=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

python -m build --outdir "$work/dist" > "$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' README.md > "$work/first.py"
cd "$work"
for source in "$work"/dist/*.whl "git+file://$clone"; do
    python -m venv --clear clean
    clean/bin/python -m pip install --quiet "$source"
    clean/bin/python -W error first.py
    clean/bin/python - <<'PYTHON'
from pathlib import Path
import hankel_tl

assert Path(hankel_tl.__file__).with_name("py.typed").exists()
for module, extra in (("nn", "torch"), ("exact", "exact"), ("plot", "plot")):
    try:
        getattr(hankel_tl, module)
    except ImportError as error:
        assert f'pip install ".[{extra}]"' in str(error), error
    else:
        raise AssertionError(f"{module} loaded without its extra")
PYTHON
    echo "Installed and ran from $source"
done
