"""One term of a lazy sum: a number, times a Hankel tensor, times a CP or Tucker tensor.

The product is entry by entry, and either tensor may be absent. To contract a mode of G ∘ X with a
vector b is to contract G with b times each column of X's factor. So every product of a term is a
batch of a Hankel tensor's own, whose results the model's core then adds up.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.expansion import expand
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.indexing import index
from hankel_tl.core.layout import Layout
from hankel_tl.core.masked import fits_at_once
from hankel_tl.core.products import contract
from hankel_tl.core.tensor import HankelTensor


class Term(NamedTuple):
    """weight · hankel ∘ model."""

    weight: Any
    """A Python number, or a torch scalar."""
    hankel: HankelTensor | None
    model: Factorised | None

    @property
    def scales(self) -> list[Array]:
        """The generator and the core, which have the term's library and carry its size."""
        generators = [] if self.hankel is None else [self.hankel.generator]
        return generators if self.model is None else [*generators, self.model.core]

    @property
    def inputs(self) -> list[Array]:
        """Every array that the term is made of."""
        factors = [] if self.model is None else self.model.factors
        weights = [self.weight] if arrays.is_torch(self.weight) else []
        return [*self.scales, *factors, *weights]

    def like(self, template: Array) -> Term:
        """The term in the library, device and precision of `template`. What is so already stays."""
        weight, hankel, model = self
        if arrays.is_torch(weight):
            weight = arrays.like(weight, template)
        if hankel is not None and not _is_like(hankel.generator, template):
            hankel = HankelTensor._of(arrays.like(hankel.generator, template), hankel._layout)
        if model is not None and not _is_like(model.core, template):
            model = model.converted(lambda array: arrays.like(array, template))
        return Term(weight, hankel, model)

    def widened(self) -> Term:
        """The term in double precision, with its model's whole size in the core."""
        weight, hankel, model = self
        if arrays.is_torch(weight):
            weight = arrays.to_double(weight)
        if hankel is not None:
            hankel = HankelTensor._of(arrays.to_double(hankel.generator), hankel._layout)
        return Term(weight, hankel, None if model is None else model.balanced())

    def sliced(self, mode: int, rows: slice) -> Term:
        """A slice along one mode."""
        weight, hankel, model = self
        if hankel is not None:
            key = (*[slice(None)] * mode, rows)
            hankel = HankelTensor._of(*index(hankel.generator, hankel._layout, key))
        return Term(weight, hankel, None if model is None else model.sliced(mode, rows))

    def dense(self) -> Array:
        """All the entries, in a new array."""
        parts = [] if self.hankel is None else [self.hankel._dense()]
        if self.model is not None:
            parts.append(self.model.dense())
        return math.prod(parts, start=self.weight)

    def mode_products(self, operands: Mapping[int, Array], shape: tuple[int, ...]) -> Array:
        """The dense result of multiplying these modes by their vectors or matrices."""
        if self.hankel is None:
            assert self.model is not None
            return self.weight * self.model.dense_mode_products(operands)
        matrices = sorted(mode for mode in operands if operands[mode].ndim == 2)
        free = [mode for mode in range(len(shape)) if mode not in operands]
        if not free and len(matrices) > 1:  # one mode less makes the batch far smaller
            last = matrices[-1]
            values = self.mode_products({m: x for m, x in operands.items() if m != last}, shape)
            return arrays.matmul(*arrays.promote([values, operands[last].mT]))
        # Each matrix's rows get a batch axis of their own. A vector stays one object for all its
        # modes, so that it is transformed once.
        spread: dict[int, Array] = {}
        vectors: dict[int, Array] = {}
        for mode, operand in operands.items():
            key = (*(slice(None) if m == mode else None for m in matrices), slice(None))
            spread[mode] = operand[key]
            if operand.ndim == 1:
                spread[mode] = vectors.setdefault(id(operand), spread[mode])
        kept = [*matrices, *free]
        values = self.contracted(spread, shape)
        return arrays.permute(values, [kept.index(mode) for mode in sorted(kept)])

    def contracted(self, vectors: Mapping[int, Array], shape: tuple[int, ...]) -> Array:
        """Contract each mode in `vectors` with the last axis of its array.

        The arrays have equally many leading axes, which broadcast, and lead the dense result.
        """
        hankel, model = self.hankel, self.model
        if model is None:
            assert hankel is not None
            return self.weight * _of_hankel(hankel, vectors)
        free = [mode for mode in range(len(shape)) if mode not in vectors]
        if hankel is not None and model.width > 1:
            rows = math.prod(map(max, zip(*(x.shape[:-1] for x in vectors.values()))))
            columns = math.prod(model.core.shape) // math.prod(
                model.core.shape[mode] for mode in free if model.core.ndim > 1
            )
            length = max(math.prod(shape[mode] for mode in free), *hankel.generator.shape)
            if not fits_at_once(rows * columns * length):
                inputs = [*self.inputs, *vectors.values()]
                parts = (self._replace(model=half) for half in model.halves())
                return sum(
                    arrays.recomputed(part.contracted, vectors, shape, inputs=inputs)
                    for part in parts
                )

        # A CP tensor's factors share one batch axis, and a Tucker tensor's have one each.
        count = 1 if model.core.ndim == 1 else len(vectors)
        kernels = {}
        for place, mode in enumerate(sorted(vectors)):
            vector, factor = arrays.promote([vectors[mode], model.factors[mode]])
            spread = (*[slice(None) if i == place % count else None for i in range(count)],)
            if hankel is None:  # whose entries are all 1, so the mode can be summed at once
                kernels[mode] = arrays.matmul(vector, factor)[(..., *spread)]
            else:
                kernels[mode] = vector[(..., *[None] * count, slice(None))] * factor.mT[spread]
        rest = _over_free_modes(model, sorted(vectors), free)
        if hankel is None:
            values, rest = arrays.promote([math.prod(kernels.values()), rest])
            leading, sizes = values.shape[:-count], rest.shape[count:]
            flat = arrays.matmul(values.reshape(*leading, -1), rest.reshape(-1, math.prod(sizes)))
            return self.weight * flat.reshape((*leading, *sizes))
        values, rest = arrays.promote([_of_hankel(hankel, kernels), rest])
        return self.weight * (values * rest).sum(tuple(range(-rest.ndim, count - rest.ndim)))


def with_own_axes(tensor: Any) -> HankelTensor:
    """A Hankel tensor as it is, or a plain array as one whose modes each have an axis."""
    if isinstance(tensor, HankelTensor):
        return tensor
    return HankelTensor._of(tensor, Layout(tuple(tensor.shape), tuple(range(tensor.ndim))))


def hankel_product(a: HankelTensor | None, b: HankelTensor | None) -> HankelTensor | None:
    """The entrywise product, in which None stands for a tensor of ones."""
    if a is None or b is None:
        return b if a is None else a
    return with_own_axes(a * b)


def _is_like(array: Array, template: Array) -> bool:
    """Whether the two have one library and one precision."""
    same_library = arrays.is_torch(array) == arrays.is_torch(template)
    return same_library and arrays.is_single(array) == arrays.is_single(template)


def _of_hankel(tensor: HankelTensor, vectors: Mapping[int, Array]) -> Array:
    values = contract(tensor._cache, tensor._layout, vectors, entrywise=False)
    free = tensor._layout.select([mode for mode in range(tensor.ndim) if mode not in vectors])
    batch = values.shape[: values.ndim - len(free.groups)]
    layout = Layout(
        (*batch, *free.shape), (*range(len(batch)), *(len(batch) + axis for axis in free.axes))
    )
    return expand(values, layout, layout.dense)


def _over_free_modes(model: Factorised, contracted: list[int], free: list[int]) -> Array:
    """The core times the factors of the free modes, whose indices come last."""
    sizes = [model.shape[mode] for mode in free]
    n_bytes = math.prod(sizes) * model.width * model.core.dtype.itemsize
    if len(free) > 1:
        limits.check_size(n_bytes, "This product of a masked model", "Contract more of its modes")
    if model.core.ndim == 1:
        rows = [model.factors[mode].mT for mode in free]
        outer = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows, model.core[:, None]
        )
        return outer.reshape(len(outer), *sizes)
    values = arrays.permute(model.core, [*contracted, *free])
    for mode in free:
        values = arrays.matmul(arrays.moveaxis(values, len(contracted), -1), model.factors[mode].mT)
    return values
