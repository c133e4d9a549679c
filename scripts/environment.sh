# Sourced by the other scripts: enter the clone's virtual environment, making it if need be.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
. .venv/bin/activate
export PIP_DISABLE_PIP_VERSION_CHECK=1

install_with_torch() {
    # The pin comes first, so that the extras find torch there and leave it alone.
    python -m pip install --quiet torch==2.13.0
    python -m pip install --quiet --editable ".[torch,$1]"
}
