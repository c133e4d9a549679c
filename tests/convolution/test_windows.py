import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hankel_tl.convolution import windows
from tests.helpers import assert_close, dense_of, noise, real_and_complex

extents = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 6)), min_size=1, max_size=3)


@real_and_complex
@given(extents=extents, channels=st.integers(1, 3), block=st.sampled_from([40, 2**20]))
def test_against_the_delay_matrix(monkeypatch, complex_, extents, channels, block):
    monkeypatch.setattr(windows, "_BLOCK_ENTRIES", block)
    window, positions = zip(*extents)
    data = noise((channels, *(w + p - 1 for w, p in extents)), complex_)
    levels = tuple(range(1, len(window) + 1))
    numbers = np.arange(data.size).reshape(data.shape)
    places = dense_of(numbers, (*window, channels, *positions), (*levels, 0, *levels))
    places = places.reshape(np.prod(window), -1)
    X, weights = data.ravel()[places], noise((len(places),) * 2, complex_, seed=1)
    expected = np.zeros(data.size, data.dtype)
    np.add.at(expected, places, weights @ X)
    fast = windows.Windows(data.shape[1:], window, data.dtype)
    assert_close(fast.gram(data), X @ X.conj().T)
    assert_close(fast.weighting(weights)(data), expected.reshape(data.shape))
