import matplotlib
import numpy as np
import pytest

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, refused

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


def test_the_pictures_show_the_fit(backend):
    signal = np.cos(0.3 * np.arange(100)) + 0.1 * noise(100)
    f = htl.fit_exponentials(signal, dt=0.5)
    top, bottom = axes = htl.plot.fit(f, signal)
    assert_close(top.lines[0].get_xydata(), np.column_stack([0.5 * np.arange(100), signal]))
    assert_close(bottom.lines[1].get_ydata(), signal - host(f.predict(range(100))))
    assert htl.plot.fit(f, signal, axes) is axes
    ax = htl.plot.poles(f)
    assert_close(ax.lines[1].get_xydata() @ [1, 1j], f.poles)
    assert htl.plot.poles(f, ax) is ax
    assert_close(htl.plot.singular_values(f).lines[0].get_ydata(), f.singular_values[:2])
    with refused(ValueError, "pair"):
        htl.plot.fit(f, signal, ax)
    with refused(TypeError, "one Matplotlib Axes"):
        htl.plot.poles(f, axes)
    with refused(ValueError, "shape"):
        htl.plot.fit(f, np.ones((100, 2)))


def test_poles_of_a_decomposition():
    v = htl.vandermonde_decomposition(htl.vandermonde_tensor([0.5, np.inf], [1, 1], (4, 4)))
    assert "infinity" in htl.plot.poles(v).get_title()
    with refused(TypeError, "fit_exponentials"):
        htl.plot.singular_values(v)


def test_the_band_is_two_standard_errors():
    signal = np.cos(0.3 * np.arange(100)) + 0.1 * noise((2, 100))
    f = htl.fit_exponentials(signal, 2, axis=1)
    corners = htl.plot.fit(f, signal, ahead=10)[0].collections[1].get_paths()[0].vertices
    heights = corners[corners[:, 0] == 109, 1]
    assert np.ptp(heights) == pytest.approx(4 * f.prediction_error(109)[1])


def test_the_pictures_show_the_components(backend):
    s = htl.ssa(5 + np.cos(np.arange(100)) + 0.1 * noise(100), 3)
    trend, wave = htl.plot.components(s)
    assert "trend" in trend.get_title("left")
    assert_close(wave.lines[0].get_ydata(), s.reconstruct([1, 2]))
    assert_close(htl.plot.w_correlation(s).images[0].get_array(), abs(s.w_correlation))
    picture = htl.ssa(noise((12, 14)), 2, axis=(0, 1))
    assert_close(htl.plot.components(picture, [1])[0].images[0].get_array(), picture.reconstruct(1))
    with refused(TypeError, "ssa"):
        htl.plot.components(htl.fit_exponentials([1, 2, 4]))
