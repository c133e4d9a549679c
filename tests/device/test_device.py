"""The simulated device changes torch for good, so its tests run in a process of their own."""

import pytest

from tests.helpers import ROOT, python

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("precision", ["with_float64", "without_float64"])
def test_on_a_simulated_device(precision):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("This release of torch cannot define a device in Python.")
    report = python("-m", "pytest", "-q", ROOT / "tests/device/on_device.py", "-k", precision)
    assert " passed" in report
