"""On dense input our tensor algebra must be the core one, whatever form the arguments take."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.tenalg.core_tenalg import CoreTenalgBackend

from hankel_tl.tenalg import HankelTenalgBackend
from tests.helpers import assert_close, core_algebra, noise

CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "iterator": iter,
    "generator": lambda items: (item for item in items),
    "dictionary values": lambda items: dict(enumerate(items)).values(),
    "stack": lambda items: np.array(items) if np.isscalar(items[0]) else tl.stack(items),
}
CALLS = [
    ("mode_dot", lambda T, M, v, box: ((T, M[0], 1), {"transpose": True})),
    ("mode_dot", lambda T, M, v, box: ((), {"tensor": T, "matrix_or_vector": v, "mode": -1})),
    ("multi_mode_dot", lambda T, M, v, box: ((T, box(M)), {})),
    ("multi_mode_dot", lambda T, M, v, box: ((T, box(M)), {"modes": [0, 1, 2]})),
    ("multi_mode_dot", lambda T, M, v, box: ((T, box(M), box([2, 0, 1]), 1, True), {})),
    ("multi_mode_dot", lambda T, M, v, box: ((T, [v, M[0]], box([0, 2])), {})),
    ("multi_mode_dot", lambda T, M, v, box: ((T, [None, *M[1:]]), {"skip": 0})),
    ("unfolding_dot_khatri_rao", lambda T, M, v, box: ((T, (v, box(M)), 1), {})),
    ("unfolding_dot_khatri_rao", lambda T, M, v, box: ((T, CPTensor((None, M)), 0), {})),
    ("unfolding_dot_khatri_rao", lambda T, M, v, box: ((T, iter([None, [None, *M[1:]]]), 0), {})),
    ("inner", lambda T, M, v, box: ((T, T), {})),
    ("inner", lambda T, M, v, box: ((T, M[0]), {"n_modes": 2})),
    ("tensordot", lambda T, M, v, box: ((T, T, box([0, 1])), {"batched_modes": 2})),
    ("tensordot", lambda T, M, v, box: ((T, M[0]), {"modes": 1})),
    ("khatri_rao", lambda T, M, v, box: ((box(M),), {"weights": v})),
    ("khatri_rao", lambda T, M, v, box: (([None, *M[1:]],), {"skip_matrix": 0})),
    ("khatri_rao", lambda T, M, v, box: ((), {"matrices": M, "mask": T})),
    ("outer", lambda T, M, v, box: ((box(M),), {})),
    ("outer", lambda T, M, v, box: ((), {"tensors": [v, v[0], T]})),
]


def test_every_overridden_function_is_compared():
    ours = {
        name for name, value in vars(HankelTenalgBackend).items() if isinstance(value, staticmethod)
    }
    assert ours == {name for name, _ in CALLS} and issubclass(
        HankelTenalgBackend, CoreTenalgBackend
    )


@pytest.mark.parametrize("container", CONTAINERS)
def test_results_and_errors_are_the_cores(backend, container):
    T, v = tl.tensor(noise((3, 3, 3))), tl.tensor(noise(3, seed=4))
    M = [tl.tensor(noise((3, 3), seed=seed)) for seed in (1, 2, 3)]

    def outcome(name, arguments):
        args, kwargs = arguments(T, M, v, CONTAINERS[container])
        try:
            return getattr(tl.tenalg, name)(*args, **kwargs)
        except Exception as error:
            return repr(error)

    for call in CALLS:
        with core_algebra():
            expected = outcome(*call)
        if isinstance(expected, str):
            assert outcome(*call) == expected
        else:
            assert_close(outcome(*call), expected, 0)
