#!/usr/bin/env bash
# Install hankel_tl, torch and the test tools into .venv, and run the tests. Arguments go to pytest.
set -eo pipefail
. "$(dirname "$0")/environment.sh"
install_with_torch test
OMP_NUM_THREADS=1 python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
