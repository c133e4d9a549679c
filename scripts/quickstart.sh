#!/usr/bin/env bash
# Install hankel_tl into .venv, without torch, and run the quickstart.
set -eo pipefail
. "$(dirname "$0")/environment.sh"
python -m pip install --quiet --editable .
python examples/quickstart.py
