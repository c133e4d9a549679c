"""Five points that stand for all the grey levels of a photograph, found from ten moments."""

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import camera

import hankel_tl as htl

levels = camera().ravel() / 255
moments = [np.mean(levels**k) for k in range(10)]

rule = htl.vandermonde_decomposition(htl.HankelTensor(moments, order=2))
nodes, weights = rule.poles, rule.coefficients
print(rule)
print(f"The mean of exp(-3 x): {weights @ np.exp(-3 * nodes):.9f} from 5 nodes, and")
print(f"{np.exp(-3 * levels).mean():.9f} from {levels.size:,} pixels.")

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
ax.hist(levels, np.linspace(0, 1, 33), weights=np.full(levels.size, 1 / levels.size), color="0.75")
ax.stem(nodes, weights, basefmt=" ", label="nodes and weights of the rule")
ax.set(xlabel="grey level", ylabel="share of the pixels")
ax.legend()
figure.savefig("quadrature.png")
