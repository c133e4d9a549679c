"""A tensor far too large to store, multiplied and decomposed; then a real record."""

import time
from importlib.resources import files

import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

import hankel_tl as htl

n = 100_000
poles, weights = np.array([-0.9999, 0.5, 0.999, 1.0]), np.array([1.0, 2.0, 3.0, 4.0])
H = htl.vandermonde_tensor(poles, weights, (n,) * 4)
print(f"1. {H}\n   stands for {float(n) ** 4:.0e} entries.")

x = np.random.default_rng(0).standard_normal(n)
start = time.perf_counter()
y = H.apply(x)
seconds = time.perf_counter() - start
vectors = poles[:, None] ** np.arange(n)
expected = (weights * (vectors @ x) ** 3) @ vectors
error = np.linalg.norm(y - expected) / np.linalg.norm(expected)
print(f"   H x^3 took {1000 * seconds:.0f} ms, and matches the closed form to {error:.0e}.")
assert error < 1e-10

v = htl.vandermonde_decomposition(H)
error = htl.relative_error(H, v.to_hankel())
print(f"\n2. {v}\n   It matches the tensor to {error:.0e}.")
assert error < 1e-10

s = htl.sos_decomposition(H)
print(f"\n3. {s}\n   The squares add up to {s(x):.10g}, and H x^4 is {H.form(x):.10g}.")
assert np.isclose(s(x), H.form(x), rtol=1e-9)

record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)
fit = htl.fit_exponentials(co2, rank=6)
year, half_year = 1 / fit.frequency[fit.frequency > 0.01]
print(f"\n4. Weekly CO2 at Mauna Loa (Keeling and Whorf), with {np.isnan(co2).sum()} gaps:\n{fit}")
print(f"   The periods are {year:.2f} and {half_year:.3f} weeks; RMS residual {fit.rms:.3f} ppm.")

tl.tenalg.set_backend("hankel")
filled = np.where(np.isnan(co2), fit.predict(np.arange(len(co2))), co2)
T = htl.HankelTensor(filled, order=3)
error = htl.relative_error(T, parafac(T, rank=6))
print(f"\n5. TensorLy's parafac on that record as a {T.shape} tensor: relative error {error:.4f}.")
assert error < 0.01
