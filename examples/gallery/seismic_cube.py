"""Restore a seismic cube that lacks half of its traces. The data are simulated."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hankel_tl as htl

# Three flat reflectors, each a Ricker wavelet that arrives later across the array.
random = np.random.default_rng(0)
t, x, y = np.ogrid[:128, :20, :20]
arrivals = [30 + 0.8 * x + 0.3 * y, 70 - 0.6 * x + 0.5 * y, 100 + 0.2 * x - 0.7 * y]
phases = [(0.35 * (t - arrival)) ** 2 for arrival in arrivals]
clean = sum((1 - 2 * phase) * np.exp(-phase) for phase in phases)
missing = random.random((20, 20)) < 0.5
recorded = np.where(missing, np.nan, clean + 0.1 * random.standard_normal(clean.shape))

# At one frequency, each reflector is one exponential across the array, so a slice has rank 3.
slices = np.fft.rfft(recorded, axis=0)
each = {"rank": 3, "axis": (1, 2), "independent": True}
with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):  # of empty bands
    filled = htl.complete(slices, **each).values
restored = np.fft.irfft(htl.denoise(filled, shrink=True, **each), axis=0)

figure, axes = plt.subplots(1, 3, figsize=(7, 3.4), layout="constrained", sharey=True)
for ax, (name, cube) in zip(
    axes, {"true": clean, "recorded": recorded, "restored": restored}.items()
):
    ax.imshow(cube[:, :, 10], cmap="RdBu", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    ax.set(title=name, xlabel="trace")
axes[0].set_ylabel("sample")
figure.savefig("seismic_cube.png")
for name, cube in (("With zeros in the gaps", np.nan_to_num(recorded)), ("Restored", restored)):
    print(f"{name}: {20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(cube - clean)):.1f} dB")
