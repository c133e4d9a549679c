import numpy as np
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st

import hankel_tl as htl
from hankel_tl.dispatch import batched_products
from tests.helpers import assert_close, host, layouts, noise, random_pair, refused


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    monkeypatch.setattr(batched_products, "_SMALL", 0)


@settings(max_examples=120)
@given(layout=layouts(min_order=2), complex_=st.booleans(), data=st.data())
def test_einsum_with_one_array(backend, layout, complex_, data):
    H, T = random_pair(*layout, complex_)
    own = "ijkl"[: H.ndim]
    sizes = {
        x: size if size > 1 else data.draw(st.sampled_from([1, 3])) for x, size in zip(own, H.shape)
    }
    theirs = "".join(data.draw(st.lists(st.sampled_from(own + "rs"), min_size=2, unique=True)))
    other = noise(
        [data.draw(st.sampled_from([sizes.get(x, 2)] * 3 + [1])) for x in theirs], complex_
    )
    output = data.draw(st.lists(st.sampled_from(sorted(set(own + theirs))), unique=True))
    subscripts = f"{own},{theirs}->{''.join(output)}"
    assert_close(tl.einsum(subscripts, H, tl.tensor(other)), np.einsum(subscripts, host(T), other))


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 5, 5), (0, 1, 1)), ((2, 1, 5, 5), None), ((5, 5), None)]
)
@pytest.mark.parametrize("other", [(5,), (5, 5), (3, 5, 5), (1, 5, 5), (2, 2, 3, 5, 5)])
def test_matmul_with_leading_modes(backend, shape, axes, other):
    (H, T), x = random_pair(shape, axes), tl.tensor(noise(other))
    for ours, dense in ((tl.matmul(H, x), T @ x), (tl.matmul(x, H), x @ T)):
        assert type(ours) is type(dense)
        assert_close(ours, dense)


def test_huge_batches_keep_their_structure(backend):
    g, x = noise((3, 39_999)), noise((3, 20_000), seed=1)
    expected = np.array([[own[i : i + 20_000] @ v for i in (0, 7)] for own, v in zip(g, x)])
    H, operand = htl.hankelize(g, axis=1), tl.tensor(x)
    assert_close((H @ operand[..., None])[:, [0, 7], 0], expected)
    assert_close(tl.einsum("bij,bj->bi", H, operand)[:, [0, 7]], expected)
    assert_close(
        tl.einsum("ijc,bjc->bic", htl.hankelize(g.T), operand.T[None])[0, [0, 7]], expected.T
    )
    with refused(ValueError, "align"):
        H @ tl.tensor(noise((2, 20_000, 1)))


@pytest.mark.parametrize("size", [4, 300])
@pytest.mark.parametrize("is_a_stack", [False, True])
def test_overflow_is_an_error_at_any_size(backend, size, is_a_stack):
    records = np.full((3, 2 * size - 1), 1e20, "float32")
    H = htl.hankelize(records if is_a_stack else records[0], axis=-1)
    other = tl.tensor(np.full((3, size, size), 1e20, "float32"))
    for product in (lambda: H @ other, lambda: other @ H, lambda: H @ other[0, 0]):
        with refused(OverflowError, "overflows"):
            product()
