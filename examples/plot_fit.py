"""Draw the fit of the Mauna Loa record. The manual's copy is docs/images/mauna_loa.png."""

import argparse
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np

import hankel_tl as htl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", nargs="?", default="mauna_loa.png")

record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)
fit = htl.fit_exponentials(co2, rank=6, dt=7 / 365.25)

layout = [["data", "poles"], ["data", "values"], ["residual", "values"]]
figure, axes = plt.subplot_mosaic(
    layout, figsize=(10, 5), width_ratios=(3, 1), height_ratios=(3, 1, 2), layout="constrained"
)
htl.plot.fit(fit, co2, (axes["data"], axes["residual"]), start=1958.24)
axes["data"].set(title="Weekly CO₂ at Mauna Loa (Keeling and Whorf)", ylabel="ppm")
axes["residual"].set(xlabel="year")
htl.plot.poles(fit, axes["poles"])
htl.plot.singular_values(fit, axes["values"])
figure.savefig(parser.parse_args().output, dpi=100)
