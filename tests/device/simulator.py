"""A torch device with real values and an accelerator's rules, on a machine that has none.

Its tensors wrap CPU tensors under the device type that torch reserves for plug-ins. As on CUDA, an
operation may not mix them with CPU tensors, and NumPy cannot read them. With `has_double` off they
refuse float64, as on Apple's GPUs. Importing this changes torch for good, so it needs its own
process. It rests on torch's private interfaces.
"""

import contextlib
from dataclasses import dataclass

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "simulated"
_READS_BACK = {"_local_scalar_dense", "equal", "nonzero", "allclose", "_linalg_check_errors"}
_TAKES_CPU_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class State:
    has_double: bool = True
    operations: int = 0
    reads: int = 0
    """How often the host has waited for the device's values."""


state = State()


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, *_):
        return contextlib.nullcontext()


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
DEVICE = torch.device(NAME, 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128) and not state.has_double:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read a tensor on a device.")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.on_cpu})"

    def __setitem__(self, key, value):
        # Torch would make the number a tensor on our device in C++, where Python cannot serve it.
        if isinstance(value, int | float | complex):
            value = torch.full((), value, dtype=self.dtype, device=DEVICE)
        super().__setitem__(key, value)


def _check_devices(name, args, tensors):
    """CUDA's rule: only indices and scalars may come from the CPU."""
    if name in _TAKES_CPU_INDICES:
        if not isinstance(args[0], OnDevice):
            raise RuntimeError("A CPU tensor cannot be indexed by a tensor on a device.")
        tensors = [x for x in args[2:] if isinstance(x, torch.Tensor)]
    if any(x.ndim and not isinstance(x, OnDevice) for x in tensors):
        raise RuntimeError(f"{name} expected all tensors to be on one device.")


def _run(operator, args, kwargs):
    name = operator.overloadpacket.__name__
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    wrappers = {id(x.on_cpu): x for x in tensors if isinstance(x, OnDevice)}
    stays = bool(wrappers)
    if name == "copy_":
        stays = isinstance(args[0], OnDevice)
    elif kwargs.get("device") is not None:
        stays, kwargs = kwargs["device"].type == NAME, kwargs | {"device": torch.device("cpu")}
    elif wrappers:
        _check_devices(name, args, tensors)
    if not (stays or wrappers):
        return operator(*args, **kwargs)
    state.operations += 1
    state.reads += not stays or name in _READS_BACK

    bare_args, bare_kwargs = tree_map(lambda x: getattr(x, "on_cpu", x), (args, kwargs))
    keys, allowed = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with allowed(keys.Conjugate, False), allowed(keys.Negative, False):
        result = operator(*bare_args, **bare_kwargs)
    if torch.Tag.inplace_view in operator.tags:  # the wrapper must change its own shape too
        _change_layout(operator, args, kwargs)
        return args[0]

    def wrapped(value):
        if not (stays and isinstance(value, torch.Tensor)):
            return value
        if operator._schema.is_mutable and id(value) in wrappers:
            return wrappers[id(value)]
        return OnDevice(value)

    return tree_map(wrapped, result)


def _change_layout(operator, args, kwargs):
    """Run an operation such as `squeeze_` on a wrapper's sizes and strides alone."""
    before = torch._C._meta_in_tls_dispatch_include()
    torch._C._set_meta_in_tls_dispatch_include(True)
    try:
        with torch.utils._mode_utils.no_dispatch():
            operator(*args, **kwargs)
    finally:
        torch._C._set_meta_in_tls_dispatch_include(before)


class _Factories(TorchDispatchMode):
    """Serves calls such as `torch.zeros(device=DEVICE)`, in which none of our tensors appears."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


@contextlib.contextmanager
def installed(patch):
    """Turn the device on. `patch` is pytest's, for the few calls that bypass torch's dispatcher."""
    make_tensor, make_generator = torch.tensor, torch.Generator

    def tensor(data, *, device=None, requires_grad=False, **options):
        data = tree_map(lambda x: x.detach().cpu() if isinstance(x, OnDevice) else x, data)
        device = torch.empty(0).device if device is None else device
        return make_tensor(data, device="cpu", **options).to(device).requires_grad_(requires_grad)

    patch.setattr(torch, "tensor", tensor)
    patch.setattr(torch, "Generator", lambda device="cpu": make_generator())
    patch.setattr(torch.Tensor, "cuda", lambda self, *_, **__: self.to(DEVICE), raising=False)
    with torch.autograd.set_multithreading_enabled(False), _Factories():
        yield
