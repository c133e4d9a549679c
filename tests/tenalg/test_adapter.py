"""Every name that we rely on inside TensorLy exists. `.ci/run` runs this on 0.9 and on 0.10."""

import inspect
import pkgutil
import re

import numpy as np
import pytest
import tensorly as tl
from tensorly import decomposition

import hankel_tl as htl
from hankel_tl.adapter import table
from hankel_tl.adapter.calls import Call
from hankel_tl.core.lazy import LazyArray
from hankel_tl.tenalg import dense
from tests.helpers import (
    OLD_TENSORLY,
    ROOT,
    assert_close,
    core_algebra,
    host,
    noise,
    noting_doubts,
    refused,
)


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


@pytest.fixture
def inside_parafac(backend, monkeypatch):
    """Every call is taken for that of `parafac`'s builder, and is kept lazy if it can be."""
    H = htl.HankelTensor(noise(10), order=3)
    call = Call("parafac", H, {}, table.DECOMPOSITIONS["parafac"].builder)
    monkeypatch.setattr(dense, "running_decomposition", lambda: call)
    monkeypatch.setattr(dense, "_SMALL", 0)
    monkeypatch.setattr(dense, "_LAZY_COST", 0)
    names = {"tl": tl, "w": tl.tensor(noise(2, seed=9)), "core": tl.tensor(noise((2, 2, 2)))}
    names |= {name: tl.tensor(noise((4, 2), seed=ord(name))) for name in "ABC"}
    return names | {"S": tl.tensor(noise((2, 2))), "M3": H, "M2": H[0], "long": H.with_order(2)}


@pytest.mark.parametrize(
    ("call", "is_lazy"),
    [
        ("khatri_rao([A, B, C], weights=w)", True),
        ("khatri_rao([A, B, C], weights=w[:1])", True),
        ("khatri_rao([A, B, C], w, mask=M3)", True),
        ("khatri_rao([A, B, C], w, skip_matrix=1, mask=M2)", True),
        ("khatri_rao([A, B, C], skip_matrix=-1)", True),
        ("khatri_rao([A, B], w, skip_matrix=0)", False),
        ("khatri_rao([A, B, C], mask=M3.to_tensor())", False),
        ("khatri_rao([A, B[:2], C[:2]], mask=M2)", False),
        ("outer([A[:, 0], B[:, 0], w])", True),
        ("outer([A, w])", False),
        ("multi_mode_dot(core, [A, B, C], skip=1)", True),
        ("multi_mode_dot(core, [A, B], modes=[2, 0])", True),
        ("multi_mode_dot(core, [S, A], modes=[1, 1])", False),
        ("multi_mode_dot(core, [A.T[:, :2], S], transpose=True)", False),
        ("multi_mode_dot(core, [A, w, C])", False),
    ],
)
def test_a_lazy_product_honours_every_argument_or_declines(inside_parafac, call, is_lazy):
    found = eval(f"tl.tenalg.{call}", inside_parafac)
    with core_algebra():
        expected = eval(f"tl.tenalg.{call}", inside_parafac)
    assert isinstance(found, LazyArray) == is_lazy
    assert_close(found, expected)
    if call.startswith("khatri_rao"):
        first = inside_parafac["A"]
        assert_close(tl.sum(found, axis=1), host(expected).sum(axis=1))
        assert_close(tl.dot(first, tl.transpose(found)), host(first) @ host(expected).T)


def test_a_product_that_declines_is_refused_past_the_limit(inside_parafac):
    htl.set_dense_limit(100)
    with refused(MemoryError, "TensorLy's parafac"):
        eval("tl.tenalg.outer([A, B])", inside_parafac)


@pytest.mark.parametrize("order", range(5, 12))
def test_a_sampled_error_is_right_or_warns_when_the_count_of_entries_wraps(backend, order):
    H = htl.vandermonde_tensor([1, 0.999], [1, 20], (1000,) * order)
    reported = []

    def callback(cp, error=None):
        if error is not None:
            reported.append(float(error / htl.relative_error(H, cp)))

    with noting_doubts() as caught:
        decomposition.randomised_parafac(H, 1, 50, n_iter_max=2, random_state=0, callback=callback)
    count = (1000**order + 2**63) % 2**64 - 2**63
    if not OLD_TENSORLY and 2**14 < count != 1000**order:
        assert ["n_samples_fit=None" in str(warning.message) for warning in caught] == [True]
    else:
        assert not caught and np.allclose(reported, 1, atol=0.5)
