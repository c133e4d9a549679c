"""The core backend's products of factors, stopped before they rebuild a large Hankel tensor.

The arguments go on untouched. Only lists and tuples are looked into, which is what TensorLy's
decompositions pass, because looking into an iterator would use it up.
"""

from __future__ import annotations

from typing import Any

from tensorly.tenalg import core_tenalg

from hankel_tl.limits import check_reconstruction


def _shapes(operands: Any) -> list[tuple[int, ...]]:
    listed = operands if isinstance(operands, list | tuple) else ()
    return [tuple(getattr(operand, "shape", ())) for operand in listed]


def khatri_rao(matrices: Any, *args: Any, **kwargs: Any) -> Any:
    check_reconstruction(shape[0] for shape in _shapes(matrices) if shape)
    return core_tenalg.khatri_rao(matrices, *args, **kwargs)


def outer(tensors: Any) -> Any:
    check_reconstruction(size for shape in _shapes(tensors) for size in shape)
    return core_tenalg.outer(tensors)


def multi_mode_dot(tensor: Any, operands: Any, modes: Any, skip: Any, transpose: Any) -> Any:
    shapes, sizes = _shapes(operands), dict(enumerate(getattr(tensor, "shape", ())))
    if modes is None or isinstance(modes, list | tuple | range):
        pairs = sorted(zip(range(len(shapes)) if modes is None else map(int, modes), shapes))
        for position, (mode, shape) in enumerate(pairs):
            if position != skip:
                sizes[mode] = shape[bool(transpose)] if len(shape) == 2 else 1
        check_reconstruction(sizes.values())
    return core_tenalg.multi_mode_dot(tensor, operands, modes, skip, transpose)
