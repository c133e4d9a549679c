"""What torch's modules and data loaders ask of a tensor: loading, gradients and collating."""

from __future__ import annotations

from typing import Any

from hankel_tl.backends import arrays
from hankel_tl.backends.import_hooks import after_import
from hankel_tl.core.expansion import expand
from hankel_tl.core.lazy import LazyArray, densified, implements
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.dispatch.rearranging import stacked
from hankel_tl.errors import HankelTypeError, HankelValueError


@implements("copy_")
def copy_(tensor: LazyArray, source: Any, non_blocking: bool = False) -> Any:
    """Give a Hankel tensor the entries of another, as `load_state_dict` does to a buffer."""
    if not isinstance(tensor, HankelTensor):
        return NotImplemented
    is_like = isinstance(source, HankelTensor) and _can_hold(tensor, source)
    if tensor._stands_for_an_array and not is_like:  # which, as an array, takes any entries
        return NotImplemented
    if not is_like:
        source = _compressed(source, tensor)
    generator = tensor.generator
    if arrays.is_complex(source.generator) and not arrays.is_complex(generator):
        raise HankelTypeError("A real tensor would lose the imaginary part. Copy source.real.")
    source = _in_torch(source) if arrays.is_torch(generator) else source.to_backend("numpy")
    values = expand(source.generator, source._layout, tensor._layout)
    if not arrays.is_torch(generator):  # which is read-only, and may be shared
        tensor._replace_generator(values.astype(generator.dtype), tensor._layout)
    elif tensor._stands_for_an_array:  # whose generator may be another tensor's
        tensor._replace_generator(generator.clone().copy_(values, non_blocking), tensor._layout)
    else:
        generator.copy_(values, non_blocking)
    return tensor


def _can_hold(tensor: HankelTensor, source: HankelTensor) -> bool:
    """Whether the source has the tensor's shape, and at least its structure."""
    if source.shape != tensor.shape:
        return False
    return len(tensor._layout.refined(source.axes).groups) == len(tensor._layout.groups)


def _compressed(source: Any, tensor: HankelTensor) -> HankelTensor:
    """Any other source, if its entries happen to have the tensor's structure."""
    if (shape := tuple(getattr(source, "shape", ()))) != tensor.shape:
        raise HankelValueError(
            f"A Hankel tensor of shape {tensor.shape} copies only another of that shape, not of "
            f"{shape}. To set its entries otherwise, change its generator."
        )
    return HankelTensor.from_dense(densified(source), tensor.axes)


@implements("requires_grad_")
def requires_grad_(tensor: LazyArray, requires_grad: bool = True) -> Any:
    """Set the flag on the generator, which then collects the gradient."""
    if not isinstance(tensor, HankelTensor) or tensor._stands_for_an_array:
        return NotImplemented
    if not arrays.is_torch(tensor.generator):
        raise HankelTypeError(
            'Only a torch generator can have a gradient. Call H = H.to_backend("pytorch") first.'
        )
    tensor.generator.requires_grad_(requires_grad)
    return tensor


@implements("share_memory_")
def share_memory_(tensor: LazyArray) -> Any:
    """Move the generator to shared memory, as `Module.share_memory` has a buffer do."""
    if not isinstance(tensor, HankelTensor) or tensor._stands_for_an_array:
        return NotImplemented
    tensor.generator.share_memory_()
    return tensor


def _join_collate_functions(collate: Any) -> None:
    """Let `default_collate` make a Hankel stack, in torch as it does with NumPy's arrays."""

    def collated(batch: Any, *, collate_fn_map: Any = None) -> Any:
        if all(isinstance(sample, HankelTensor) for sample in batch):
            return stacked([_in_torch(sample) for sample in batch])
        return collate.collate(densified(list(batch)), collate_fn_map=collate_fn_map)

    collate.default_collate_fn_map.setdefault(HankelTensor, collated)


def _in_torch(sample: HankelTensor) -> HankelTensor:
    """A NumPy generator goes to the CPU, since a loader's worker cannot use a device."""
    return HankelTensor._of(arrays.to_torch(sample.generator, "cpu"), sample._layout)


after_import("torch.utils.data._utils.collate", _join_collate_functions)
