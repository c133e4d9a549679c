"""The tensors that a CP model is fitted to: a Hankel tensor of norm 1, or its Tucker core."""

from __future__ import annotations

import functools
import math

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.convolution.batches import BLOCK_ENTRIES
from hankel_tl.core.products import contract
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.cp.model import CPModel
from hankel_tl.matrix.compact import CompactMatrix
from hankel_tl.progress import Tick

_EPS = float(np.finfo(float).eps)


class HankelTarget:
    """Errors come from inner products, so their squares are right only to rounding."""

    def __init__(self, tensor: HankelTensor) -> None:
        self.tensor, self.shape, self.dtype = tensor, tensor.shape, tensor.dtype

    def contracted(self, rows: list[np.ndarray], mode: int) -> np.ndarray:
        """For each term, the product with the conjugates of its vectors in all other modes."""
        tensor, rank = self.tensor, len(rows[mode - 1])
        step = max(BLOCK_ENTRIES // max(tensor.generator.shape), 1)
        result = np.empty((rank, self.shape[mode]), np.result_type(self.dtype, rows[mode - 1]))
        for at in range(0, rank, step):
            distinct = {id(factor): conjugate(factor[at : at + step]) for factor in rows}
            vectors = {m: distinct[id(factor)] for m, factor in enumerate(rows) if m != mode}
            result[at : at + step] = contract(tensor._cache, tensor._layout, vectors, "fft")
        return result

    def descent(self, model: CPModel, mode: int) -> np.ndarray:
        """Contract the residual with the conjugates of each term's vectors in all other modes."""
        own = self.contracted(model.every_mode, mode)
        own *= model.signs[:, None]
        own -= model.overlaps(mode) @ model.factors[mode]
        return own

    def squared_error(self, model: CPModel) -> float:
        overlap = np.vecdot(model.factors[0], self.contracted(model.every_mode, 0)) @ model.signs
        return abs(1 - 2 * overlap.real + model.overlaps().sum().real) + self.rounding(
            model.sizes.sum()
        )

    def rounding(self, size: float) -> float:
        """The rounding in the squared error of a model whose terms add up to this size."""
        return 8 * _EPS * (1 + size) ** 2


class CoreTarget:
    """A small dense core, whose residual is formed. Errors include what compression has `lost`."""

    def __init__(self, core: np.ndarray) -> None:
        self.core, self.shape, self.dtype = core, core.shape, core.dtype
        lost = 1 - float(np.vdot(core, core).real)
        self.lost = lost if lost > 1e-14 else 0.0
        self._residual = functools.lru_cache(maxsize=2)(self._subtracted)

    def contracted(self, rows: list[np.ndarray], mode: int) -> np.ndarray:
        return _contracted(self.core, rows, mode)

    def descent(self, model: CPModel, mode: int) -> np.ndarray:
        return model.signs[:, None] * _contracted(self._residual(model), model.every_mode, mode)

    def squared_error(self, model: CPModel) -> float:
        residual = self._residual(model)
        return (
            float(np.vdot(residual, residual).real) + self.lost + self.rounding(model.sizes.sum())
        )

    def rounding(self, size: float) -> float:
        return _EPS * self.lost + (4 * _EPS * (1 + size)) ** 2

    def _subtracted(self, model: CPModel) -> np.ndarray:
        rows, half = model.every_mode, len(self.shape) // 2
        product = (_khatri_rao(rows[:half]).T * model.signs) @ _khatri_rao(rows[half:])
        return self.core - product.reshape(self.shape)


Target = HankelTarget | CoreTarget


def _khatri_rao(rows: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)


def _contracted(dense: np.ndarray, rows: list[np.ndarray], mode: int) -> np.ndarray:
    before, after = (
        [np.ones((len(rows[mode - 1]), 1)), *part] for part in (rows[:mode], rows[mode + 1 :])
    )
    left, right = _khatri_rao(before).conj(), _khatri_rao(after).conj()
    if left.size >= right.size:
        partial = (left @ dense.reshape(left.shape[1], -1)).reshape(len(left), -1, right.shape[1])
        return (partial @ right[:, :, None])[..., 0]
    partial = (right @ dense.reshape(-1, right.shape[1]).T).reshape(len(left), left.shape[1], -1)
    return (left[:, None] @ partial)[:, 0]


def mode_spaces(
    tensor: HankelTensor, count: int, tick: Tick
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each mode's leading singular vectors, as rows, and values. Like modes share theirs."""
    found, layout = {}, tensor._layout
    keys = list(zip(tensor.axes, tensor.shape))
    for mode, key in enumerate(keys):
        if key not in found:
            matrix = CompactMatrix(tensor.generator, layout, [mode])
            # Vectors in the noise converge slowly, and hardly matter.
            tol = 1e-2 if tensor.generator.size > 20_000 else 1e-10
            left, values, _ = matrix.svd(min(count, *matrix.shape), tick, tol)
            found[key] = left, abs(values)
    return [found[key] for key in keys]


def tucker_core(tensor: HankelTensor, bases: list[np.ndarray]) -> np.ndarray:
    """The tensor in these bases."""
    rows = {id(basis): conjugate(basis) for basis in bases}
    return tensor._mode_products({mode: rows[id(x)] for mode, x in enumerate(bases)}, "fft")


def core_is_affordable(bases: list[np.ndarray], length: int) -> bool:
    entries = math.prod(map(len, bases))
    return entries <= max(2**17, len(bases[0]) ** 3) and entries * length <= 2e9 * len(bases[0])
