"""A record as a tensor too large to store, through TensorLy's `tucker` and back to data."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import tucker

import hankel_tl as htl

tl.tenalg.set_backend("hankel")
record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)

H = htl.HankelTensor(htl.complete(co2).values, order=4)
model = tucker(H, rank=[7] * 4)
smooth = htl.nearest_hankel(model).generator
print(f"{H.shape}: {8 * np.prod(H.shape) / 1e9:.0f} GB if dense")
print(f"The model is within {np.nanstd(smooth - co2):.2f} ppm RMS of the record.")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(8, 3), layout="constrained", width_ratios=[3, 2]
)
years = 1958.24 + np.arange(len(co2)) * 7 / 365.25
left.plot(years, co2, ".", markersize=2, color="0.6", label="measured")
left.plot(years, smooth, linewidth=0.8, label="from the Tucker model")
left.set(xlabel="year", ylabel="CO₂, ppm")
left.legend()
right.plot(model.factors[0] - 0.2 * np.arange(7), linewidth=0.8)
right.set(xlabel="week", yticks=[], title="The seven columns of a factor")
figure.savefig("tucker_of_a_record.png")
