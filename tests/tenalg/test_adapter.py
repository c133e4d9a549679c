"""Every name that we rely on inside TensorLy exists. `.ci/run` runs this on 0.9 and on 0.10."""

import inspect
import pkgutil
import re

import pytest
import tensorly as tl
from tensorly import decomposition

from hankel_tl.adapter import table
from tests.helpers import ROOT


def stock(name):
    """The function of this name, from whichever of TensorLy's packages has it."""
    places = [*table.DECOMPOSITION_PACKAGES, "tensorly.contrib.decomposition.tt_TTOI"]
    places += ["tensorly.decomposition._cp", "tensorly.decomposition._tucker"]
    modules = map(pkgutil.resolve_name, places)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def release(text):
    return tuple(map(int, text.split(".")[:2]))


@pytest.mark.parametrize("name", table.DECOMPOSITIONS)
def test_each_row_names_what_exists(name):
    row, function = table.DECOMPOSITIONS[name], stock(name)
    assert function.__name__ == name
    assert function.__module__.startswith(table.DECOMPOSITION_PACKAGES)
    parameters = set(inspect.signature(function).parameters)
    for option in (*row.dense_options, *row.dense_starts):
        assert {*option.arguments, *re.findall(r"(\w+)=", option.cure)} <= parameters
    assert "init" in parameters or not row.dense_starts
    if row.builder:
        builder = pkgutil.resolve_name(row.builder)
        assert f"{builder.__module__}.{builder.__qualname__}" == row.builder
        assert builder is function or f"{builder.__name__}(" in inspect.getsource(function)
    if row.pitfall:
        is_present = set(row.pitfall.variables) <= {
            *function.__code__.co_varnames,
            *function.__code__.co_cellvars,
        }
        assert is_present == (release(tl.__version__) >= release(row.pitfall.since))


@pytest.mark.parametrize(
    "name",
    [
        *table.DECOMPOSITION_PACKAGES,
        *table.PLUMBING,
        *table.NEED_OUR_ALGEBRA,
        *table.ALWAYS_DENSE,
        table.IMPUTER,
    ],
)
def test_each_module_and_function_exists(name):
    found = pkgutil.resolve_name(name)
    if inspect.ismodule(found):
        assert found.__name__ == name
    else:
        assert f"{found.__module__}.{found.__qualname__}" == name


def test_every_decomposition_has_a_row():
    functions = {name for name, value in vars(decomposition).items() if inspect.isfunction(value)}
    assert functions - {"sample_khatri_rao"} <= set(table.DECOMPOSITIONS)


def test_no_other_file_names_a_part_of_tensorly():
    naming = [
        path.name
        for path in (ROOT / "hankel_tl").rglob("*.py")
        if re.search(r"[\"']tensorly\.\w", path.read_text(encoding="utf-8"))
    ]
    assert naming == ["table.py"]
