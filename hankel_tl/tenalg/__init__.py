"""The "hankel" tensor-algebra backend of TensorLy, registered on import."""

import tensorly as tl
from tensorly.tenalg.core_tenalg import CoreTenalgBackend

from hankel_tl.tenalg import dense, products


class HankelTenalgBackend(CoreTenalgBackend, backend_name="hankel"):  # type: ignore[call-arg]
    """Structured products for Hankel tensors, and the core backend's for everything else."""

    mode_dot = staticmethod(products.mode_dot)
    multi_mode_dot = staticmethod(products.multi_mode_dot)
    unfolding_dot_khatri_rao = staticmethod(products.unfolding_dot_khatri_rao)
    inner = staticmethod(products.inner)
    tensordot = staticmethod(products.tensordot)
    khatri_rao = staticmethod(dense.khatri_rao)
    outer = staticmethod(dense.outer)


if "hankel" not in tl.tenalg.available_backend_names:
    tl.tenalg.available_backend_names.append("hankel")
