"""Split a record into its trend and seasons, and forecast it."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np

import hankel_tl as htl

record = files("hankel_tl") / "data/co2_weekly.csv"
co2 = np.genfromtxt(record, delimiter=",", skip_header=1, usecols=1)
years = 1958.24 + np.arange(len(co2)) * 7 / 365.25
known, ahead = slice(-260), slice(-260, None)  # the last five years are kept back

s = htl.ssa(co2[known], rank=6, window=520)
trend, *seasons = s.groups()
forecast = s.forecast(260)
error = np.sqrt(np.nanmean((forecast - co2[ahead]) ** 2))
print(f"Trend {trend}, seasons {seasons}. The forecast is off by {error:.2f} ppm RMS.")

figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(9, 4.2), height_ratios=(5, 2), layout="constrained"
)
top.plot(years, co2, ".", markersize=2, color="0.6", label="measured")
top.plot(years[known], s.reconstruct(trend), label="trend")
top.plot(years[ahead], forecast, linewidth=1, color="C3", label="forecast")
top.set(title="Weekly CO₂ at Mauna Loa (Keeling and Whorf)", ylabel="ppm")
top.legend()
bottom.plot(years[known], s.reconstruct(sum(seasons, [])), linewidth=0.8, color="C2")
bottom.set(xlabel="year", ylabel="seasons")
figure.savefig("trend_and_seasons.png")
