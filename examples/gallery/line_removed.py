"""Remove the water line from a magnetic resonance spectrum."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hankel_tl as htl

with warnings.catch_warnings(action="ignore"):  # it imports a deprecated module
    import hlsvdpropy

    signal, dt = hlsvdpropy.get_testdata(), 0.256e-3

fit = htl.fit_exponentials(signal, rank=20, dt=dt, constraint="stable")
water = abs(fit.frequency) < 20  # Hz; a real line is not ideal, so it takes several terms
cleaned = signal - fit.predict(np.arange(len(signal)), terms=water)
print(f"{water.sum()} of {fit.rank} terms make up the water line.")

hertz = np.fft.fftshift(np.fft.fftfreq(len(signal), dt))
figure, axes = plt.subplots(1, 2, sharex=True, figsize=(9, 3.2), layout="constrained")
for ax, title, values in zip(axes, ("as measured", "without water"), (signal, cleaned)):
    ax.plot(hertz, abs(np.fft.fftshift(np.fft.fft(values))), linewidth=0.9)
    ax.set(title=title, xlabel="Hz", xlim=(-150, 400), ylim=0)
axes[0].set(ylabel="magnitude")
figure.savefig("line_removed.png")
