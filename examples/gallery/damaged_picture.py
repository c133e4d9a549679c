"""Complete a picture that has lost half of its pixels, and some whole rows and columns."""

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import brick
from skimage.restoration import inpaint_biharmonic

import hankel_tl as htl

picture = brick()[:128, :128] / 255
lost = np.random.default_rng(0).random(picture.shape) < 0.5
lost[40:44], lost[:, 70:73] = True, True
damaged = np.where(lost, np.nan, picture)

c = htl.complete(damaged, window=(12, 12))
smooth = inpaint_biharmonic(np.nan_to_num(damaged), lost)
ours, theirs = (np.sqrt(np.mean((fill - picture)[lost] ** 2)) for fill in (c.values, smooth))
print(f"RMS error {ours:.4f}, estimated as {c.error:.4f}. Biharmonic inpainting: {theirs:.4f}.")

panels = {"original": picture, "damaged": damaged, "complete": c.values, "biharmonic": smooth}
figure, axes = plt.subplots(1, 4, figsize=(9, 2.55), layout="constrained")
for ax, (title, values) in zip(axes, panels.items()):
    ax.imshow(values, cmap="gray", vmin=picture.min(), vmax=picture.max())
    ax.set(title=title, xticks=[], yticks=[], facecolor="C1")
figure.savefig("damaged_picture.png")
