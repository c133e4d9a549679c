"""The CP decomposition of a record's Hankel tensor, beside that of TensorLy's parafac."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

import hankel_tl as htl

record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)
H = htl.hankelize(htl.complete(co2).values, order=3)

ours = htl.cp_decomposition(H, rank=5)
tl.tenalg.set_backend("hankel")
theirs, errors = parafac(H, rank=5, n_iter_max=500, tol=1e-15, return_errors=True)
best = htl.relative_error(H, ours)
print(f"Relative error {best:.5f}, and {errors[-1]:.5f} after {len(errors)} sweeps of parafac.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(range(1, len(errors) + 1), errors, label="parafac")
left.axhline(best, color="C1", label="cp_decomposition")
left.set(xlabel="sweeps of parafac", ylabel="relative error", ylim=(0, 0.006))
left.legend()
right.plot(ours.factors[0][:260], linewidth=1)
right.set(xlabel="week", title="the five columns of a factor")
figure.savefig("cp_beside_parafac.png")
