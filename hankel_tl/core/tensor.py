"""The Hankel tensor."""

from __future__ import annotations

import copyreg
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks, torch_loading
from hankel_tl.backends.arrays import Array, is_torch, namespace
from hankel_tl.backends.checks import as_array
from hankel_tl.convolution.methods import METHODS
from hankel_tl.core import products
from hankel_tl.core.cache import Cache
from hankel_tl.core.expansion import along_edges, expand, strided_view
from hankel_tl.core.indexing import index
from hankel_tl.core.layout import Layout, as_order, nearly_square
from hankel_tl.core.lazy import OPERATIONS, LazyArray, array_method, densified
from hankel_tl.errors import HankelTypeError, HankelValueError, as_real, check_choice
from hankel_tl.hints import ArrayLike, Method

_FORMAT = 1


class HankelTensor(LazyArray):
    """A tensor whose entries depend only on sums of indices, stored as its generator.

    Parameters
    ----------
    generator : array
        The distinct entries. A torch tensor is used as it is, with its device and graph.
        Anything else is copied into an array of the active TensorLy backend.
    shape : sequence of int, optional
        The size of each mode.
    axes : sequence of int, optional
        For each mode, the generator axis that it indexes; by default axis 0. The indices of
        modes that share an axis are added: `(0, 0, 1)` gives `g[i + j, c]`.
    order : int, optional
        In place of `shape`: the number of modes, of sizes as equal as the generator allows.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> H = htl.HankelTensor([1, 2, 3, 4], order=3)
    >>> H.shape, float(H[1, 0, 1])
    ((2, 2, 2), 3.0)
    """

    def __init__(
        self,
        generator: ArrayLike,
        shape: Sequence[int] | None = None,
        axes: Sequence[int] | None = None,
        *,
        order: int | None = None,
    ) -> None:
        values = as_array(generator, "The generator")
        layout = _layout_for(tuple(values.shape), shape, axes, order)
        checks.check_finite(values, "The generator")
        if not is_torch(values):
            values = arrays.to_active_backend(values.copy())
        self._adopt(Cache(_frozen(values)), layout)

    def _adopt(self, cache: Cache, layout: Layout) -> HankelTensor:
        self._cache, self._layout = cache, layout
        self._is_square = max(layout.axes) == 0 and len(set(layout.shape)) == 1
        return self

    @classmethod
    def _of(cls, generator: Array, layout: Layout) -> HankelTensor:
        """Take over an array that nobody else holds, with no checks."""
        return cls.__new__(cls)._adopt(Cache(_frozen(generator)), layout)

    def _viewed(self, layout: Layout) -> HankelTensor:
        """View this generator, and its cached spectra, under another layout."""
        return HankelTensor.__new__(HankelTensor)._adopt(self._cache, layout)

    @classmethod
    def from_dense(
        cls, tensor: Any, axes: Sequence[int] | None = None, *, tol: float | None = None
    ) -> HankelTensor:
        """Compress a dense Hankel tensor, and refuse any other. `nearest_hankel` accepts any.

        Parameters
        ----------
        tensor : array
        axes : sequence of int, optional
            As for `HankelTensor`.
        tol : float, optional
            Entries that should be equal may differ by this share of the largest entry: by default
            1e-12, or 1e-5 in single precision.

        Returns
        -------
        HankelTensor
            Of the same shape.

        Examples
        --------
        >>> import hankel_tl as htl
        >>> htl.HankelTensor.from_dense([[1, 2], [2, 3]]).generator
        array([1., 2., 3.])
        """
        dense = as_array(densified(tensor), "The tensor")
        layout = Layout.parse(dense.shape, axes)
        checks.check_finite(dense, "The tensor")
        default = 1e-5 if arrays.is_single(dense) else 1e-12
        tol = default if tol is None else as_real(tol, "tol", 0)
        result = cls(along_edges(dense, layout), layout.shape, layout.axes)
        if arrays.has_values(dense):
            values = arrays.to_numpy(dense)
            checks.check_finite(values, "The tensor")
            rebuilt = strided_view(arrays.to_numpy(result.generator), layout)
            gaps = abs(values / 2 - rebuilt / 2)
            if gaps.max() > tol / 2 * abs(values).max():
                at = tuple(map(int, np.unravel_index(gaps.argmax(), layout.shape)))
                raise HankelValueError(
                    f"The tensor is not Hankel: entry {at} is {values[at]}, but another with the "
                    f"same index sum is {rebuilt[at]}. Use nearest_hankel, or raise tol."
                )
        return result

    @property
    def generator(self) -> Array:
        """The distinct entries: a read-only NumPy array, or the torch tensor that was given."""
        return self._cache.generator

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._layout.shape

    @property
    def axes(self) -> tuple[int, ...]:
        """For each mode, the generator axis that it indexes."""
        return self._layout.axes

    @property
    def _template(self) -> Array:
        return self._cache.generator

    def _dense(self) -> Array:
        dense = expand(self.generator, self._layout, self._layout.dense)
        return dense.clone() if is_torch(dense) and self._layout.is_dense else _owned(dense)

    def form(self, x: ArrayLike, *, method: Method = "auto") -> Array:
        """The form `H x^m`, in which every mode is contracted with `x`. Nothing is conjugated.

        Parameters
        ----------
        x : array of shape (*batch, n)
        method : {"auto", "fft", "direct"}
            "auto" takes the quickest that is accurate.

        Returns
        -------
        array of shape (*batch,)

        Examples
        --------
        >>> import hankel_tl as htl
        >>> float(htl.HankelTensor([1, 2, 3], order=2).form([1, 1]))
        8.0
        """
        value = self._power(x, len(self._layout.shape), method)[..., 0]
        return value if is_torch(value) else value[()]

    def apply(self, x: ArrayLike, *, method: Method = "auto") -> Array:
        """The vector `H x^(m-1)`, in which every mode but the first is contracted with `x`.

        Parameters
        ----------
        x : array of shape (*batch, n)
        method : {"auto", "fft", "direct"}
            "auto" takes the quickest that is accurate.

        Returns
        -------
        array of shape (*batch, shape[0])

        Examples
        --------
        >>> import hankel_tl as htl
        >>> htl.HankelTensor([1, 2, 3], order=2).apply([1, 1])
        array([3., 5.])
        """
        # Solvers call this in a loop, where the checks would cost a quarter of a short product.
        if (
            type(x) is np.ndarray
            and method is METHODS[0]
            and self._is_square
            and x.dtype is self._cache.generator.dtype
            and x.shape == self._layout.shape[1:2] != ()
        ):
            return self._apply_to_vector(x)
        return self._power(x, len(self._layout.shape) - 1, method)

    @cached_property
    def _apply_to_vector(self) -> Callable[[np.ndarray], np.ndarray]:
        along = products.correlator(self._cache, 0, self.generator)
        return along.for_vectors(self.shape[0], self.ndim - 1)

    def _power(self, x: Any, count: int, method: str) -> Array:
        x, shape, generator = as_array(x, "x"), self._layout.shape, self._cache.generator
        if not self._is_square and len(set(shape[len(shape) - count :])) > 1:
            raise HankelValueError(
                f"One vector cannot fill modes of the unequal sizes {shape}. "
                "Use multi_mode_dot, with a vector for each mode."
            )
        if x.ndim == 0 or x.shape[-1] != shape[-1]:
            raise HankelValueError(
                f"x has shape {tuple(x.shape)}, but its last axis must have length {shape[-1]}. "
                "Leading axes are a batch, so transpose or flatten a column."
            )
        if count == 0:
            x, generator = arrays.promote([x, generator])
            checks.check_finite(x, "x")
            return generator + 0 * x
        if generator.ndim > 1:
            modes = range(len(shape) - count, len(shape))
            values = products.contract(self._cache, self._layout, dict.fromkeys(modes, x), method)
            return values[..., None] if count == len(shape) else values
        if x.dtype is not generator.dtype:
            x = arrays.promote([x, generator[:1]])[0]
        return products.with_copies(self._cache, x, count, method)

    def mode_dot(self, matrix_or_vector: ArrayLike, mode: int, *, method: Method = "auto") -> Any:
        """The product with a vector or a matrix along a mode.

        Parameters
        ----------
        matrix_or_vector : array of shape (J, shape[mode]) or (shape[mode],)
        mode : int
        method : {"auto", "fft", "direct"}

        Returns
        -------
        HankelTensor, or a plain array if no two modes still share an axis
            A matrix changes the mode's size to J, and a vector removes the mode.

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> htl.hilbert_tensor(3, 4).mode_dot(np.ones((2, 4)), 0).shape
        (2, 4, 4)
        """
        return self._mode_products({self._layout.mode(mode): matrix_or_vector}, method)

    def _mode_products(self, operands: Mapping[int, Any], method: str = "auto") -> Any:
        layout, converted = self._layout, checked_operands(operands, self.shape)
        matrices = sorted(mode for mode in converted if converted[mode].ndim == 2)
        free = [mode for mode in range(self.ndim) if mode not in converted]
        axes = dict(zip(free, (len(matrices) + axis for axis in layout.select(free).axes)))
        sizes = list(layout.shape)
        for position, mode in enumerate(matrices):
            axes[mode], sizes[mode] = position, len(converted[mode])
            converted[mode] = converted[mode][
                (slice(None), *[None] * (len(matrices) - 1 - position))
            ]
        kept = sorted(axes)
        result = Layout(tuple(sizes[mode] for mode in kept), tuple(axes[mode] for mode in kept))
        entrywise = not (matrices and result.is_dense)
        return assemble(
            products.contract(self._cache, layout, converted, method, entrywise), result
        )

    @array_method
    def norm(self) -> Array:
        """The Frobenius norm."""
        return frobenius_norm(self.generator, self._layout)

    def with_order(self, order: int) -> HankelTensor:
        """The tensor of another order with the same generator, as near to square as it allows."""
        if self.generator.ndim > 1:
            raise HankelValueError(
                f"with_order needs a generator with one axis, not axes={self.axes}. "
                "Call HankelTensor(H.generator, shape, axes) instead."
            )
        return self._viewed(Layout.parse(nearly_square(len(self.generator), as_order(order))))

    def associated_matrix(self) -> HankelTensor:
        """The Hankel matrix with the same generator. An even length makes it one row taller."""
        return self.with_order(2)

    def to_backend(self, name: str) -> HankelTensor:
        """Return this tensor with its generator in "numpy" or "pytorch"."""
        check_choice(name, "name", ("numpy", "pytorch"))
        if name == "pytorch":
            return HankelTensor._of(arrays.to_torch(self.generator), self._layout)
        checks.warn_if_gradient_is_lost(self.generator, "Conversion to NumPy")
        return HankelTensor._of(arrays.to_numpy(self.generator).copy(), self._layout)

    def to_tensor(self) -> Array:
        """The dense tensor, if it is within the limit of `set_dense_limit`."""
        return self._dense()

    def to_unfolded(self, mode: int) -> Array:
        """The dense unfolding along `mode`. `tl.unfold` gives a lazy one."""
        mode, dense = self._layout.mode(mode), self._dense()
        return arrays.moveaxis(dense, mode, 0).reshape(self.shape[mode], -1)

    def to_vec(self) -> Array:
        """The dense tensor as one vector."""
        return self._dense().reshape(-1)

    @array_method
    def __getitem__(self, key: Any) -> Any:
        self._check_caller()
        return assemble(*index(self.generator, self._layout, key))

    def _as_a_stand_in(self) -> HankelTensor:
        self._stands_for_an_array = True
        return self

    def _change(self, change: Callable[[Array], Any]) -> Any:
        if not self._stands_for_an_array:
            return super()._change(change)
        dense = self._dense()
        result = change(dense)
        self._replace_generator(dense, self._layout.dense)
        return self if result is dense else result

    def _replace_generator(self, generator: Array, layout: Layout) -> None:
        """Take over another array, and forget all that was derived from the old one."""
        vars(self).pop("_apply_to_vector", None)
        self._adopt(Cache(_frozen(generator)), layout)

    @array_method
    def copy_(self, src: Any, non_blocking: bool = False) -> Any:
        """Take the entries of a like Hankel tensor, as `load_state_dict` has a buffer do."""
        return OPERATIONS["method"](self, "copy_", (src, non_blocking), {})

    @array_method
    def requires_grad_(self, requires_grad: bool = True) -> Any:
        """Set this flag on the torch generator. The gradient arrives in `H.generator.grad`."""
        return OPERATIONS["method"](self, "requires_grad_", (requires_grad,), {})

    @property
    def _is_param(self) -> bool:
        """`nn.Parameter` sets this. But a module would take us for no parameter, and not train."""
        return False

    @_is_param.setter
    def _is_param(self, value: bool) -> None:
        raise HankelTypeError(
            "A HankelTensor cannot be an nn.Parameter, but its generator can. Keep "
            "self.h = nn.Parameter(H.generator), and build HankelTensor(self.h, shape) in forward."
        )

    def __repr__(self) -> str:
        axes = f", axes={self.axes}" if self.generator.ndim > 1 else ""
        stored = math.prod(self.generator.shape)
        return (
            f"HankelTensor(shape={self.shape}{axes}, dtype={self.dtype}, {stored} stored entries)"
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {
            "format": _FORMAT,
            "generator": self.generator,
            "shape": self.shape,
            "axes": self.axes,
        }
        if self._stands_for_an_array:
            state["stands_for_an_array"] = True
        return state

    def __reduce_ex__(self, protocol: Any) -> Any:
        state = self.__getstate__()
        if protocol == 2 and not is_torch(self.generator):  # the protocol of torch.save
            state["generator"] = torch_loading.AsBytes(self.generator)
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise HankelValueError("A newer hankel_tl stored this tensor. Upgrade to open it.")
        self._adopt(Cache(_frozen(state["generator"])), Layout(state["shape"], state["axes"]))
        self._stands_for_an_array = state.get("stands_for_an_array", False)


def checked_operands(operands: Mapping[int, Any], shape: tuple[int, ...]) -> dict[int, Array]:
    """Validate the vector or matrix for each mode of a mode product."""
    converted = {}
    for mode, operand in operands.items():
        array = converted[mode] = as_array(densified(operand), f"The operand for mode {mode}")
        size = shape[mode]
        if array.ndim not in (1, 2) or array.shape[-1] != size:
            raise HankelValueError(
                f"Mode {mode} has size {size}, so it takes a vector of shape ({size},) or a "
                f"matrix of shape (J, {size}), not the shape {tuple(array.shape)}."
            )
    return converted


def from_terms(value: Any) -> Any:
    """The tensor that a Vandermonde decomposition stands for. Anything else comes back as it is."""
    is_one = hasattr(type(value), "to_hankel") and hasattr(value, "poles")
    return value.to_hankel() if is_one else value


def assemble(generator: Array, layout: Layout) -> Any:
    """A result: a `HankelTensor`, or a plain array or scalar if no two modes share an axis."""
    if layout.is_dense:
        dense = _owned(arrays.permute(generator, layout.axes))
        return dense if is_torch(dense) else dense[()]
    if 0 in layout.shape:
        return generator.reshape(layout.shape)
    return HankelTensor._of(generator, layout)


def frobenius_norm(generator: Array, layout: Layout) -> Array:
    values, xp = arrays.to_double(generator), namespace(generator)
    checks.check_finite(values, "The generator")
    scale = xp.max(abs(arrays.detach(values)))
    scale = xp.where(scale > 0, scale, xp.ones_like(scale))
    weights = xp.sqrt(layout.multiplicities_like(values))
    with arrays.quietly(values):
        norm = arrays.like(xp.linalg.vector_norm(values / scale * weights) * scale, generator)
    return checks.check_no_overflow(norm, "The norm")


def as_hankel(value: Any, name: str = "The tensor") -> HankelTensor:
    if not isinstance(value, HankelTensor):
        raise HankelTypeError(
            f"{name} must be a HankelTensor, not {type(value).__name__}. "
            "Make one with HankelTensor(generator, order=...) or HankelTensor.from_dense."
        )
    return value


def _frozen(generator: Array) -> Array:
    if is_torch(generator):
        return generator
    generator.flags.writeable = False
    return generator.view()  # a view of a read-only array cannot be made writeable


def _owned(array: Array) -> Array:
    return array if is_torch(array) or array.flags.writeable else array.copy()


def _layout_for(stored: tuple[int, ...], shape: Any, axes: Any, order: Any) -> Layout:
    if not stored or 0 in stored:
        raise HankelValueError(f"The generator has shape {stored}, but needs an axis and an entry.")
    if len(stored) > 1 and axes is None:
        raise HankelValueError(
            f"The generator has shape {stored}. Flatten a row or a column with .reshape(-1), "
            "or give shape and axes for channels or levels."
        )
    if shape is None:
        if order is None or axes is not None:
            raise HankelValueError("Give the order, or the shape with any axes: order=3, say.")
        return Layout.parse(nearly_square(stored[0], as_order(order)))
    layout = Layout.parse(shape, axes)
    if order is not None and as_order(order) != len(layout.shape):
        raise HankelValueError(f"order={order} contradicts shape={layout.shape}. Give one of them.")
    if (needed := layout.generator_shape) != stored:
        wanted = f"length {needed[0]}" if len(needed) == 1 else f"shape {needed}"
        raise HankelValueError(
            f"The shape {layout.shape} needs a generator of {wanted}, but it has shape {stored}."
        )
    return layout
