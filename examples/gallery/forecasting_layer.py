"""Train a layer to forecast a year of weekly changes from the four years before it."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import torch

import hankel_tl as htl

record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)
PAST, FUTURE = 208, 52
changes = torch.tensor(np.diff(htl.complete(co2).values), dtype=torch.float32)
# With the past in reverse, entry (i, j) of the matrix weighs a sample i + j + 1 weeks earlier.
past, future = changes.unfold(0, PAST + FUTURE, 1).split([PAST, FUTURE], dim=1)
past, rise = past.flip(1), future.cumsum(1)
train, test = slice(800), slice(800 + FUTURE, None)

torch.manual_seed(0)
figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
for layer in (htl.nn.HankelLinear(PAST, FUTURE), torch.nn.Linear(PAST, FUTURE)):
    torch.nn.init.zeros_(layer.weight)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.002)
    for _ in range(300):
        optimiser.zero_grad()
        (layer(past[train]).cumsum(1) - rise[train]).square().mean().backward()
        optimiser.step()
    with torch.no_grad():
        squares = (layer(past[test]).cumsum(1) - rise[test]).square()
    label = f"{type(layer).__name__}, {layer.weight.numel():,} weights"
    print(f"{label}: {squares.mean().sqrt():.2f} ppm RMS on later years")
    ax.plot(range(1, FUTURE + 1), squares.mean(0).sqrt(), label=label)
ax.set(xlabel="weeks ahead", ylabel="RMS error on later years, ppm", ylim=0)
ax.legend()
figure.savefig("forecasting_layer.png")
