"""Every public function says what it takes and gives, and its example runs."""

import doctest
import inspect
import re

import pytest

import hankel_tl as htl
from tests.helpers import HAS_TORCH

MODULES = [htl, htl.exact, htl.plot, *([htl.nn] if HAS_TORCH else [])]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
METHODS = {
    f"{name}.{method}": value
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for method, value in inspect.getmembers(owner, inspect.isroutine)
    if method in vars(owner)
}
EXAMPLES = {
    name: text
    for name, value in (PUBLIC | METHODS).items()
    if ">>>" in (text := inspect.getdoc(value) or "")
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_parameters_and_results_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    headings = re.findall(r"^(\w[\w, ]*?)(?: :|$)", text.partition("Parameters\n")[2], re.MULTILINE)
    assert set(inspect.signature(PUBLIC[name]).parameters) <= set(", ".join(headings).split(", "))
    assert "\nReturns\n" in text and name in EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name):
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    plt.close("all")
