"""TensorLy's decompositions that rebuild their model, against the same on the dense array."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from harness import Row, agree, at_most, memory, race
from solvers import waves
from stock import with_our_algebra
from tensorly import decomposition
from tensorly.regression import CPRegressor, TuckerRegressor

import hankel_tl as htl

RANK = 4
SWEEPS = {"n_iter_max": 10, "tol": 1e-30, "random_state": 0}
RANDOM = SWEEPS | {"init": "random"}
POWER = {"n_repeat": 2, "n_iteration": 5}

JOBS: dict[str, Callable[[Any, Any], Any]] = {
    "`CPPower`": lambda x, _: decomposition.CPPower(RANK, **POWER).fit_transform(x)[0],
    # Only the first weight is compared: on an indefinite residual the iteration is chaotic.
    "`SymmetricCP`": lambda x, _: decomposition.SymmetricCP(RANK, **POWER).fit_transform(x)[0][0],
    "`parafac` with `linesearch`": lambda x, _: decomposition.parafac(
        x, RANK, linesearch=True, **SWEEPS
    )[1][0],
    "`parafac` with `callback`": lambda x, _: decomposition.parafac(
        x, RANK, callback=lambda *_: None, **SWEEPS
    )[1][0],
    "`parafac` with a mask, from a random start": lambda x, mask: decomposition.parafac(
        x, RANK, mask=mask, **RANDOM
    )[1][0],
    "`tucker` with a mask, from a random start": lambda x, mask: decomposition.tucker(
        x, [RANK] * 3, mask=mask, **RANDOM
    )[0],
    "`non_negative_tucker`, from a random start": lambda x, _: decomposition.non_negative_tucker(
        x, [RANK] * 3, **RANDOM
    )[0],
    "`non_negative_tucker_hals`, from a random start": lambda x, _: (
        decomposition.non_negative_tucker_hals(x, [RANK] * 3, **RANDOM)[0]
    ),
}
REGRESSORS = {
    "`CPRegressor`": lambda: CPRegressor(2, n_iter_max=3, random_state=0, verbose=0),
    "`TuckerRegressor`": lambda: TuckerRegressor([2, 2], n_iter_max=3, random_state=0, verbose=0),
}


def tensors(n: int) -> tuple[htl.HankelTensor, htl.HankelTensor]:
    observed = np.random.default_rng(0).random(3 * n - 2) < 0.8
    return htl.HankelTensor(3 + waves(3 * n - 2, 2), order=3), htl.hankelize(observed, order=3)


def timed(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    np.random.seed(0)  # the power iterations take no random_state
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return job(*arguments), time.perf_counter() - start


def large(name: str, n: int) -> None:
    assert np.isfinite(with_our_algebra(JOBS[name], *tensors(n))).all()


def of_high_rank(rank: int) -> None:
    tensor, mask = tensors(3000)
    with_our_algebra(lambda: decomposition.parafac(tensor, rank, 1, "random", mask=mask))


def with_fractional_weights(sweeps: int) -> None:
    tensor, weights = tensors(1000)[0], np.random.default_rng(0).random(2998)
    options = RANDOM | {"n_iter_max": sweeps, "mask": htl.hankelize(weights, order=3)}
    with_our_algebra(lambda: decomposition.parafac(tensor, RANK, **options))


def of_high_orders() -> Row:
    """The worst case of a lazy Tucker model, whose core is nearly as large as the tensor."""
    results = []
    for order, size in ((3, 150), (4, 40), (5, 20), (6, 12), (7, 9)):
        tensor = htl.hilbert_tensor(order, size)
        for rank in (size // 8 + 1, size // 4, size // 2, size):
            job = partial(
                decomposition.non_negative_tucker, rank=[rank] * order, n_iter_max=1, init="random"
            )
            runs = partial(with_our_algebra, job, tensor), partial(job, tensor.to_tensor())
            times = race(*runs, seconds=0, rounds=2)
            results.append((times[0] / times[1], order, rank, times))
    _, order, rank, times = max(results)
    case = f"`non_negative_tucker` against the dense array, at worst: order {order}, rank {rank}"
    return at_most(case, *times, 2)


def regressed(name: str, stack: Any) -> np.ndarray:
    return REGRESSORS[name]().fit(stack, np.cos(np.arange(len(stack)))).predict(stack)


def raced(case: str, job: Callable[..., Any], *lazy: htl.HankelTensor) -> Row:
    ours, our_time = min(
        (timed(with_our_algebra, job, *lazy) for _ in range(2)), key=lambda x: x[1]
    )
    theirs, their_time = timed(job, *(np.ascontiguousarray(tl.to_numpy(x)) for x in lazy))
    agree(ours, theirs, 1e-5)
    return at_most(f"{case}, 300³, against the dense array", our_time, their_time, 0.1)


def residuals() -> Iterator[Row]:
    for name, job in JOBS.items():
        yield raced(name, job, *tensors(300))
        yield memory(f"{name}, 3000³", 0.5, large, name, 3000)
    stack = htl.hankelize(np.random.default_rng(0).standard_normal((300, 599)), axis=1)
    for name in REGRESSORS:
        yield raced(name, lambda x, name=name: regressed(name, x), stack)
    yield of_high_orders()
    yield memory("`parafac` with a mask, 3000³, rank 100", 0.5, of_high_rank, 100)
    times = race(*(partial(with_fractional_weights, sweeps) for sweeps in (16, 4)), rounds=2)
    yield at_most("`parafac` with fractional weights, 1000³: 16 sweeps against 4", *times)
