"""The base of our array-like types. It hands every operation to a table that `dispatch` fills."""

from __future__ import annotations

import inspect
import math
import operator
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.call_stack import is_called_by
from hankel_tl.core.callers import check_backend, check_caller
from hankel_tl.core.layout import Layout
from hankel_tl.core.stand_ins import stand_ins_among, with_dense_fallback
from hankel_tl.errors import HankelTypeError, HankelValueError
from hankel_tl.limits import fits

F = TypeVar("F", bound=Callable[..., Any])

OPERATIONS: dict[str, Callable[..., Any]] = {}
"""Structured operations by their NumPy names. One may decline by returning NotImplemented."""


def implements(*names: str) -> Callable[[F], F]:
    def register(function: F) -> F:
        OPERATIONS.update(dict.fromkeys(names, function))
        return function

    return register


def densified(value: Any, convert: Callable[[Array], Array] = lambda array: array) -> Any:
    """`value` with every lazy array in it made dense."""
    if isinstance(value, LazyArray):
        return convert(value._dense())
    if type(value) in (list, tuple):
        return type(value)(densified(entry, convert) for entry in value)
    if type(value) is dict:
        return {key: densified(entry, convert) for key, entry in value.items()}
    return value


def to_host(array: Array) -> np.ndarray:
    checks.warn_if_gradient_is_lost(array, "Conversion to NumPy")
    return arrays.to_numpy(array)


@cache
def accepts(function: Callable[..., Any], n_args: int, keywords: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*range(n_args), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def array_method(structured: F) -> F:
    """Decorate a method that arrays have too, so that other arguments go to the dense form."""

    @wraps(structured)
    def method(self: LazyArray, *args: Any, **kwargs: Any) -> Any:
        def of_dense_form() -> Any:
            return OPERATIONS["dense_method"](self, structured.__name__, args, kwargs)

        is_taken = not (args or kwargs) or accepts(structured, 1 + len(args), tuple(kwargs))
        if not is_taken and hasattr(type(self._template), structured.__name__):
            return of_dense_form()
        return with_dense_fallback(
            stand_ins_among((self, *args)), lambda: structured(self, *args, **kwargs), of_dense_form
        )

    return cast(F, method)


def _elementwise(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: LazyArray, *other: Any) -> Any:
        if other and other[0] is None and function in (operator.eq, operator.ne):
            return NotImplemented
        operands = (*other, self) if reflected else (self, *other)
        return with_dense_fallback(
            stand_ins_among(operands),
            lambda: OPERATIONS["elementwise"](function, *operands),
            lambda: function(*densified(operands)),
        )

    return method


def _method(name: str) -> Callable[..., Any]:
    def method(self: LazyArray, *args: Any, **kwargs: Any) -> Any:
        return OPERATIONS["method"](self, name, args, kwargs)

    method.__name__, method.__doc__ = name, f"As `numpy.ndarray.{name}`."
    return array_method(method)


class _Size(int):
    """NumPy's `size`, the number of entries, which can also be called as torch's is."""

    shape_or_mode: Callable[..., Any]

    def __call__(self, dim: int | None = None) -> Any:
        return self.shape_or_mode(dim)

    def __reduce__(self) -> Any:
        return int, (int(self),)


class LazyArray:
    """An array whose entries are not stored. Unknown operations see its dense form."""

    _OF_ANY_ARRAY = (
        *("itemsize", "element_size", "is_complex", "layout", "is_sparse"),
        *("is_cpu", "is_cuda", "is_mps", "get_device"),
    )
    """Attributes that do not depend on the entries."""
    _OF_THE_ENTRIES = ("flat", "flags", "strides", "data", "grad_fn")
    _OF_AN_OPERATOR = ("matvec", "matmat", "rmatvec", "rmatmat")
    """The products by which SciPy's iterative solvers know a matrix."""

    _stands_for_an_array = False
    """See `stand_ins`."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _template(self) -> Array:
        """An array of the same library, dtype and device."""
        raise NotImplementedError

    @property
    def _inputs(self) -> list[Array]:
        """The arrays through which it may need a gradient."""
        return [self._template]

    def _dense(self) -> Array:
        raise NotImplementedError

    def _as_a_stand_in(self) -> Any:
        return self

    def _change(self, change: Callable[[Array], Any]) -> Any:
        """Let `change` write to the entries, which only some of our types allow."""
        raise HankelTypeError(
            "Entries of a Hankel tensor cannot be assigned or changed in place. Make a new one "
            "from a changed generator, or change H.to_tensor()."
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        self._change(lambda dense: operator.setitem(dense, densified(key), densified(value)))

    def __getattr__(self, name: str) -> Any:
        """The other methods of the generator's library, such as `trace` and `flatten`."""
        if not name.startswith("_") and hasattr(type(self._template), name):
            if name in self._OF_ANY_ARRAY:
                return getattr(self._template, name)
            if name in self._OF_THE_ENTRIES:
                return getattr(self._dense(), name)
            if callable(getattr(type(self._template), name)):
                return partial(_method(name), self)
            if self._stands_for_an_array and fits(self._dense_bytes):
                return getattr(self._dense(), name)
        if name in self._OF_AN_OPERATOR and self.ndim == 2:
            return getattr(OPERATIONS["linear_operator"](self), name)
        if name == "grad" and hasattr(self, "generator"):
            raise AttributeError("A Hankel tensor's gradient is kept in H.generator.grad.")
        if name == "H" and self.ndim == 2:
            return self.mH
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def nbytes(self) -> int:
        """The size of the dense form, as for a broadcast view."""
        return self._dense_bytes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self._template.dtype

    @property
    def device(self) -> Any:
        return self._template.device

    @property
    def requires_grad(self) -> bool:
        if not arrays.is_torch(self._template):  # TensorLy asks this first, under PyTorch
            check_backend("numpy")
        return any(getattr(array, "requires_grad", False) for array in self._inputs)

    @requires_grad.setter
    def requires_grad(self, value: bool) -> None:
        self.requires_grad_(value)

    @property
    def is_meta(self) -> bool:
        """Whether it is on torch's device that has no values. A module asks this of a buffer."""
        return bool(getattr(self._template, "is_meta", False))

    def is_floating_point(self) -> bool:
        """Whether the entries are real floats. A module asks this before it converts a buffer."""
        return not (arrays.is_complex(self._template) or arrays.is_boolean(self._template))

    @property
    def _dense_bytes(self) -> int:
        return math.prod(self.shape) * int(self.dtype.itemsize)

    def _check_caller(self) -> None:
        if not arrays.is_compiling():
            check_backend("pytorch" if arrays.is_torch(self._template) else "numpy")
        check_caller(self.shape, self._dense_bytes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise HankelValueError("The entries are not stored, so a dense array is always a copy.")
        return np.asarray(to_host(self._dense()), dtype)

    def __dlpack__(self, **options: Any) -> Any:
        # Without this, torch.tensor() would read the entries one by one.
        return np.asarray(self, order="C").__dlpack__(**options)

    def __dlpack_device__(self) -> tuple[int, int]:
        return np.empty(0).__dlpack_device__()

    @property
    def __jax_array__(self) -> Any:
        """JAX mostly only looks for this, and then fails obscurely. So its look is refused too."""
        if is_called_by("jax"):
            checks.refuse_jax()
        return checks.refuse_jax

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return OPERATIONS["__array_function__"](function, args, kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        return OPERATIONS["__array_ufunc__"](ufunc, method, args, kwargs)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return OPERATIONS["__torch_function__"](function, args, kwargs or {})

    __add__, __radd__ = _elementwise(operator.add), _elementwise(operator.add, True)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, True)
    __mul__, __rmul__ = _elementwise(operator.mul), _elementwise(operator.mul, True)
    __pow__, __rpow__ = _elementwise(operator.pow), _elementwise(operator.pow, True)
    __truediv__ = _elementwise(operator.truediv)
    __rtruediv__ = _elementwise(operator.truediv, True)
    __floordiv__ = _elementwise(operator.floordiv)
    __rfloordiv__ = _elementwise(operator.floordiv, True)
    __mod__, __rmod__ = _elementwise(operator.mod), _elementwise(operator.mod, True)
    __neg__, __pos__ = _elementwise(operator.neg), _elementwise(operator.pos)
    __abs__ = _elementwise(operator.abs)
    __lt__, __le__ = _elementwise(operator.lt), _elementwise(operator.le)
    __gt__, __ge__ = _elementwise(operator.gt), _elementwise(operator.ge)
    __eq__, __ne__ = _elementwise(operator.eq), _elementwise(operator.ne)
    __hash__ = object.__hash__  # by identity, as for a torch tensor

    sum, mean, max, min = _method("sum"), _method("mean"), _method("max"), _method("min")

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return other // self, other % self

    @array_method
    def __matmul__(self, other: Any) -> Any:
        return OPERATIONS["matmul"](self, other)

    @array_method
    def __rmatmul__(self, other: Any) -> Any:
        return OPERATIONS["matmul"](other, self)

    def __getitem__(self, key: Any) -> Any:
        return self._dense()[key]

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        if np.ndim(value) == 0 and hasattr(self, "generator"):
            return value in self.generator
        return densified(value) in self._dense()

    def __len__(self) -> int:
        return self.shape[0]

    @array_method
    def __bool__(self) -> bool:
        raise HankelValueError("The truth of a tensor is ambiguous. Test its generator instead.")

    def dim(self) -> int:
        """The number of modes, under torch's name."""
        self._check_caller()
        return self.ndim

    @array_method
    def conj(self) -> Any:
        """The complex conjugate."""
        return OPERATIONS["elementwise"](arrays.conjugate, self)

    @array_method
    def clone(self) -> Any:
        """A copy that shares no memory with this one."""
        return OPERATIONS["elementwise"](lambda values: values * 1, self)

    @array_method
    def copy(self) -> Any:
        """Return a copy that keeps the structure, as `clone` does."""
        return self.clone()

    @array_method
    def astype(self, dtype: Any) -> Any:
        """Convert to float32, float64, complex64 or complex128, of NumPy or torch."""
        return OPERATIONS["astype"](self, dtype)

    @array_method
    def to(self, *args: Any, **kwargs: Any) -> Any:
        """Convert to torch with another dtype or device, as `torch.Tensor.to` does."""
        return OPERATIONS["to"](self, args, kwargs)

    @array_method
    def cpu(self) -> Any:
        """Move the values to the computer's main memory."""
        return self.to("cpu") if arrays.is_torch(self._template) else self

    @property
    def size(self) -> Any:
        """Call it for the shape or the size of one mode. Under NumPy it is also the entry count."""
        if arrays.is_torch(self._template):
            return self._shape_or_mode
        size = _Size(self.numel())
        size.shape_or_mode = self._shape_or_mode
        return size

    def numel(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @array_method
    def unsqueeze(self, dim: int) -> Any:
        """Insert a mode of size 1."""
        return OPERATIONS["new_mode"](self, dim)

    @array_method
    def abs(self) -> Any:
        """The sizes of the entries."""
        return abs(self)

    @array_method
    def pow(self, exponent: Any) -> Any:
        """The entries to a power."""
        return self**exponent

    def _shape_or_mode(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[Layout(self.shape, ()).mode(dim)]

    @array_method
    def double(self) -> Any:
        """Convert to double precision. Complex values stay complex."""
        return self.astype("complex128" if arrays.is_complex(self._template) else "float64")

    @array_method
    def float(self) -> Any:
        """Convert to single precision. Complex values stay complex."""
        return self.astype("complex64" if arrays.is_complex(self._template) else "float32")

    @array_method
    def detach(self) -> Any:
        """Return these values with no gradient."""
        return OPERATIONS["elementwise"](arrays.detach, self)

    @property
    def real(self) -> Any:
        """The real part."""
        return np.real(self)

    @property
    def imag(self) -> Any:
        """The imaginary part."""
        return np.imag(self)

    @array_method
    def permute(self, *axes: Any) -> Any:
        """Put the modes in the given order, by default reversed."""
        return OPERATIONS["transpose"](self, axes[0] if len(axes) == 1 else axes or None)

    @array_method
    def transpose(self, *axes: Any) -> Any:
        """Permute the modes. With a torch generator, swap two of them, as torch does."""
        if len(axes) == 2 and arrays.is_torch(self._template):
            return OPERATIONS["swapaxes"](self, *axes)
        return self.permute(*axes)

    @property
    def T(self) -> Any:
        """The modes in reverse order."""
        return self.transpose()

    @property
    def mT(self) -> Any:
        """The last two modes swapped."""
        return self.swapaxes(-2, -1)

    @property
    def mH(self) -> Any:
        """The conjugate of `mT`."""
        return self.mT.conj()

    @array_method
    def reshape(self, *shape: Any) -> Any:
        """A lazy unfolding if `shape` is a matrix of whole modes, else a dense array."""
        return OPERATIONS["reshape"](self, shape[0] if len(shape) == 1 else shape)
