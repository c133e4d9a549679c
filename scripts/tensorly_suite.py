"""Run TensorLy's installed tenalg, CP and Tucker tests under its core algebra and under ours."""

import os
import subprocess
import sys

TESTS = [
    "tensorly.tenalg",
    "tensorly.decomposition.tests.test_cp",
    "tensorly.decomposition.tests.test_tucker",
    "tensorly.tests.test_cp_tensor",
    "tensorly.tests.test_tucker_tensor",
]

# The algebra is set again before each test, because some of the tests change it.
RUNNER = """
import sys, numpy, pytest, tensorly, hankel_tl

class Algebra:
    def pytest_runtest_setup(self):
        numpy.random.seed(0)
        tensorly.tenalg.set_backend(sys.argv[1])

options = ["-q", "-c", "/dev/null", "-p", "no:cacheprovider", "--disable-warnings", "--tb=no"]
pytest.main([*options, "--pyargs", *sys.argv[2:]], [Algebra()])
"""

if __name__ == "__main__":
    for backend in sys.argv[1:] or ("numpy", "pytorch"):
        for algebra in ("core", "hankel"):
            output = subprocess.check_output(
                [sys.executable, "-c", RUNNER, algebra, *TESTS],
                env=os.environ | {"TENSORLY_BACKEND": backend},
                text=True,
            )
            report = [line for line in output.splitlines() if "FAILED" in line or " in " in line]
            print(f"{backend}, {algebra}:", *report, sep="\n  ", flush=True)
