import numpy as np
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import assert_close, host, layouts, noise, random_pair, refused


@settings(max_examples=150)
@given(layout=layouts(), complex_=st.booleans(), data=st.data())
def test_random_patterns_match_the_dense_tensor(backend, layout, complex_, data):
    H, T = random_pair(*layout, complex_)
    own = "ijkl"[: H.ndim]
    sizes = dict(zip(own, H.shape), r=2, s=3)
    label = st.tuples(st.sampled_from(["", *own]), st.sampled_from(["", "r", "s", "rs"]))
    labels = [
        "".join(data.draw(st.permutations("".join(x))))
        for x in data.draw(st.lists(label, max_size=4))
    ]
    operands = [tl.tensor(noise([sizes[x] for x in label], complex_, 1)) for label in labels]
    at = data.draw(st.integers(0, len(labels)))
    labels.insert(at, own)
    output = data.draw(st.lists(st.sampled_from(sorted(set("".join(labels)))), unique=True))
    subscripts = f"{','.join(labels)}->{''.join(output)}"
    expected = np.einsum(subscripts, *map(host, [*operands[:at], T, *operands[at:]]))
    assert_close(tl.einsum(subscripts, *operands[:at], H, *operands[at:]), expected)


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ijk,j,k->i", [(), ()]),
        ("ijk,jr,kr->ir", [(2,), (2,)]),
        ("ijk,j...,k...->i...", [(2,), (1,)]),
        ("ijk, j, k", [(), ()]),
        ("ijk,i,j,k", [(), (), ()]),
        ("ijk,jr->kri", [(2,)]),
        ("ijk->ki", []),
    ],
)
def test_a_huge_tensor_keeps_its_structure(backend, subscripts, shapes):
    small = [noise((4, *shape)) for shape in shapes]
    padded = [tl.tensor(np.concatenate([x, np.zeros((4996, *x.shape[1:]))])) for x in small]
    H = htl.hilbert_tensor(3, 5000)
    result = tl.einsum(subscripts, H, *padded)
    expected = np.einsum(subscripts, host(H[:4, : 4 if shapes else None, :4].to_tensor()), *small)
    assert_close(result[tuple(map(slice, expected.shape))], expected)


def test_other_patterns_fall_back(backend):
    H, T = random_pair((3, 3, 4))
    matrix = tl.tensor(noise((3, 4)))
    assert_close(tl.einsum("ijk,jk->i", H, matrix), tl.einsum("ijk,jk->i", T, matrix))
    assert_close(tl.einsum("iik->k", H), tl.einsum("iik->k", T))
    assert_close(tl.einsum("ijk,ijk->i", H, H), tl.einsum("ijk,ijk->i", T, T))
    with refused(ValueError, "two sizes"):
        tl.einsum("ijk,k->ij", H, tl.ones(5))
    with refused(MemoryError, "set_dense_limit"):
        tl.einsum("iik->k", htl.hilbert_tensor(3, 5000))


def test_a_hankel_result_serves_as_the_array_that_it_replaced(backend):
    H, T = random_pair((5, 5, 5))
    result, dense = (tl.einsum("ijk,k->ij", x, tl.ones(5, dtype=T.dtype)) for x in (H, T))
    assert result.generator.shape == (9,)
    for method in ("ravel", "trace", "flatten", "diagonal", "tolist", "std", "argmax"):
        assert_close(getattr(result, method)(), getattr(dense, method)())
    copy = result.copy()
    result[0, 1] = dense[0, 1] = 7
    if backend == "numpy":
        np.fill_diagonal(result, 0), np.fill_diagonal(dense, 0)
        np.negative(result, out=result), np.negative(dense, out=dense)
    else:
        result.mul_(2), dense.mul_(2)
    assert_close(result @ dense, dense @ dense)
    assert copy.generator.shape == (9,)
    with refused(TypeError, "in place"):
        H.sort() if backend == "numpy" else H.zero_()


@pytest.mark.parametrize(
    ("subscripts", "shape", "axes"),
    [
        ("ijc,cd->ijd", (3, 2), (0, 0, 1)),
        ("ijc,cd->dij", (3, 2), (0, 1, 1)),
        ("ijc,cd->idj", (3, 2), (0, 1, 0)),
        ("ijc,c->ijc", (3,), (0, 0, 1)),
        ("ijc,d->cjdi", (2,), (0, 1, 2, 1)),
    ],
)
def test_generator_axes_follow_the_modes(backend, subscripts, shape, axes):
    (H, T), operand = random_pair((50, 51, 3), (0, 0, 1)), tl.tensor(noise(shape))
    result = tl.einsum(subscripts, H, operand)
    assert result.axes == axes
    assert result.generator.shape[axes[subscripts.partition(">")[2].index("i")]] == 100
    assert_close(result, tl.einsum(subscripts, T, operand))


@pytest.mark.parametrize("size", [4, 200])
@pytest.mark.parametrize("subscripts", ["ijc,j->ic", "ijc,cd->ijd", "ijc,jc->ic", "iic,c->i"])
def test_overflow_is_an_error_but_infinite_input_is_not(backend, subscripts, size):
    H = htl.hankelize(np.full((2 * size - 1, 2), 1e20, "float32"), axis=0)
    shape = [size if letter == "j" else 2 for letter in subscripts[4:].partition("-")[0]]
    with refused(OverflowError, "overflows"):
        tl.einsum(subscripts, H, tl.tensor(np.full(shape, 1e20, "float32")))
    assert np.isinf(
        host(tl.einsum(subscripts, H, tl.tensor(np.full(shape, np.inf, "float32"))))
    ).all()
