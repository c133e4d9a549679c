import inspect
import re
import warnings

import numpy as np
import pytest
import tensorly as tl
from tensorly import decomposition
from tensorly.contrib.decomposition import tensor_train_cross

import hankel_tl as htl
from tests.helpers import (
    OLD_TENSORLY,
    ROOT,
    assert_close,
    core_algebra,
    host,
    noise,
    random_pair,
    real_and_complex,
    refused,
)

ROWS = re.findall(
    r"^\| `(\w+)` \| ?`?(\w*)`? \| ?`?(.*?)`? \| (structured|a few slices|dense fallback) \|$",
    (ROOT / "docs/tensorly.md").read_text(encoding="utf-8"),
    re.MULTILINE,
)
RANKS = {
    "tucker": [2, 2, 2],
    "train_matrix": [1, 2, 1],
    "_train": [1, 2, 2, 1],
    "ring": [1, 2, 2, 1],
}


def run(name, options, tensor, as_class=""):
    """Call a decomposition with small settings and these options."""
    function = getattr(decomposition, as_class or name)
    settings = {
        "rank": next((rank for word, rank in RANKS.items() if word in name), 2),
        "n_iter_max": 3,
        "n_samples": 20,
        "n_repeat": 2,
        "n_iteration": 3,
        "random_state": 0,
        "verbose": 0,
        "matrix": tl.tensor(noise((tensor.shape[0], 3))),
    }
    if "linesearch" in options:
        settings |= {"n_iter_max": 9, "tol": 1e-300, "init": "random"}  # it starts at step 6
    if name == "parafac2":
        settings["return_errors"] = True  # its class fails without, on dense input too
    if name == "partial_tucker":
        settings |= {"rank": [2, 2], "modes": [0, 1]}
    settings = {
        key: settings[key] for key in inspect.signature(function).parameters if key in settings
    }
    mask = tl.sign(abs(tl.sign(tensor - 0.2) + 1))  # hides the small entries
    settings |= eval(f"dict({options})", {"mask": mask, "print": lambda *_: None, "htl": htl})
    tensor = tensor[..., None] if name == "tensor_train_matrix" else tensor
    np.random.seed(0)  # the power iterations take no random_state
    return function(**settings).fit_transform(tensor) if as_class else function(tensor, **settings)


def cure(name, options):
    """The call that a refusal should name."""
    for word, call in {
        "tucker_halsinit": "svd=hankel_tl.non_negative_svd",
        "tuckerinit": 'init="random"',
        "tuckermask": 'init="random"',
        "mask": "svd_mask_repeats=0",
        'init="svd"': "svd=hankel_tl.non_negative_svd",
        "robust_pca": "robust=True",
        "_svd": 'svd="truncated_svd"',
        "=": f"{options.partition('=')[0]}=None",
        "als_sampled": "randomized_error=True",
        "ring_als": 'ls_solve="normal_eq" and tol=0',
        "tensor_ring": r"tensor_train\(H",
        "tensor_train": r"tensor_train\(H",
    }.items():
        if word in name + options:
            return call
    return r"(tucker|cp_decomposition)\(H, rank\)"


def numbers_in(result):
    if np.isscalar(result) or hasattr(result, "dtype"):
        return host(result).ravel()
    return np.concatenate([numbers_in(part) for part in result if part is not None] or [[]])


def test_the_table_names_every_decomposition():
    public = {name for name, value in vars(decomposition).items() if callable(value)}
    assert public <= {name for row in ROWS for name in row[:2]} | {"sample_khatri_rao"}


# Some of these functions warn about their own arguments or convergence, for dense input too.
@pytest.mark.filterwarnings("ignore::UserWarning:tensorly", "ignore::DeprecationWarning:tensorly")
@pytest.mark.parametrize(("name", "class_name", "options", "support"), ROWS)
def test_each_row_of_the_table(backend, name, class_name, options, support):
    H = htl.HankelTensor(abs(noise(58)), order=3)
    if name == "tensor_ring_als_sampled" and backend == "pytorch":
        with pytest.raises(ValueError, match="invalid type"):
            run(name, options, H.to_tensor())
        return
    if OLD_TENSORLY:  # the differences that the page lists
        class_name = "" if class_name == "CP_NN" else class_name
    for as_class in {"", class_name}:
        with core_algebra():
            expected = numbers_in(run(name, options, H.to_tensor(), as_class))
        assert_close(numbers_in(run(name, options, H, as_class)), expected, 1e-8)
    if support != "dense fallback":
        limit = htl.set_dense_limit(20**3 * 8 - 1)
        found = run(name, options, H, as_class)
        htl.set_dense_limit(limit)
        assert_close(numbers_in(found), expected, 1e-8)
    if "normal_eq" in options:  # TensorLy makes its own slices, which we cannot refuse
        return
    large = htl.HankelTensor(abs(noise(29_998)), order=3)
    if support == "structured":
        found = run(name, options, large)
        is_deflated = name in ("power_iteration", "symmetric_power_iteration")
        assert np.isfinite(
            numbers_in((*found[:2], tl.norm(found[2])) if is_deflated else found)
        ).all()
    else:
        message = (
            f"{name}, on the shape .10000, .* would need .*{cure(name, options)}.*set_dense_limit"
        )
        with refused(MemoryError, message):
            run(name, options, large)


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((70, 60, 50), None),
        ((90, 60, 3), (0, 0, 1)),
        ((20, 9, 12, 10), (0, 1, 0, 1)),
        ((4, 70, 60), None),
    ],
)
def test_stock_runs_match_the_dense_ones(backend, shape, axes, complex_):
    H, T = random_pair(shape, axes, complex_)
    ranks = [min(size, 4) for size in shape]
    for fit in (
        lambda x: decomposition.parafac(x, 3, n_iter_max=4, tol=0),
        lambda x: decomposition.tucker(x, ranks, n_iter_max=2),
    ):
        with core_algebra():
            expected = tl.norm(T - fit(T).to_tensor()) / tl.norm(T)
        assert_close(htl.relative_error(H, fit(H)), expected, 1e-8)


@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
def test_ranks_above_a_size_and_above_the_true_rank(backend):
    H, T = random_pair((3, 60, 50))
    ours, dense = (decomposition.parafac(x, 5, n_iter_max=4, random_state=0) for x in (H, T))
    assert_close(ours.to_tensor(), dense.to_tensor(), 1e-8)
    low = htl.vandermonde_tensor([0.9, -0.8], [1, 2], (100, 100, 100))
    assert htl.relative_error(low, decomposition.tucker(low, [5, 5, 5], n_iter_max=2)) < 1e-12


@pytest.mark.parametrize("algebra", ["core", "einsum"])
def test_forgetting_the_backend(backend, algebra):
    tl.tenalg.set_backend(algebra)
    H, T = random_pair((20, 21, 22))
    ours, dense = (decomposition.parafac(x, 2, n_iter_max=3) for x in (H, T))
    assert_close(ours.to_tensor(), dense.to_tensor(), 1e-8)
    large = htl.hilbert_tensor(3, 100_000)
    for call in (
        lambda: decomposition.parafac(large, 2, init="random"),
        lambda: decomposition.tucker(large, [2, 2, 2]),
        lambda: tl.tenalg.mode_dot(large, tl.ones(100_000), 0),
    ):
        with refused(MemoryError, r'set_backend\("hankel"\)'):
            call()


def test_a_higher_order_tensor_train(backend):
    H = htl.vandermonde_tensor([0.999, -0.99], [1, 2], (2000,) * 5)
    cores = decomposition.tensor_train(H, [1, 2, 2, 2, 2, 1])
    entry = np.linalg.multi_dot([host(core)[:, i] for i, core in enumerate(cores)])
    assert_close(entry[0, 0], H[0, 1, 2, 3, 4], 1e-9)


def test_refusals_speak_of_the_users_own_call(backend):
    H = htl.HankelTensor(1 + abs(noise((12, 58_019))), (12, 29_010, 29_010), (0, 1, 1))
    with refused(MemoryError, r"\(12, 29010, 29010\).*non_negative_svd"):
        decomposition.non_negative_parafac(H, 4)
    cp = decomposition.non_negative_parafac(H, 4, init="random", n_iter_max=1)
    with refused(MemoryError, 'parafac.*init="random"'):
        decomposition.parafac(H - cp, 2)
    medium = htl.hilbert_tensor(3, 2000)
    with refused(MemoryError, "svd_mask_repeats=0"):
        decomposition.parafac(medium, 2, mask=0 * medium + 1)
    with refused(MemoryError, "a mask that is a HankelTensor"):
        decomposition.parafac(H, 2, init="random", mask=tl.ones((12, 1, 1)))
    with refused(MemoryError, r"tensor_train_cross.*tensor_train\(H"):
        tensor_train_cross(htl.hilbert_tensor(3, 1000), [1, 2, 2, 1])


def test_metrics_keep_the_structure_and_regressors_agree(backend):
    from tensorly.metrics import regression as metrics
    from tensorly.regression import CP_PLSR, CPRegressor, TuckerRegressor

    H, y = htl.HankelTensor(noise(34), order=3), tl.tensor(noise(12, seed=1))
    dense, settings = H.to_tensor(), {"n_iter_max": 2, "random_state": 0}
    for model in (
        CPRegressor(2, verbose=0, **settings),
        TuckerRegressor([2, 2], verbose=0, **settings),
        CP_PLSR(2, **settings),
    ):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert_close(model.fit(H, y).predict(H), model.fit(dense, y).predict(dense), 1e-6)
    stack = htl.hankelize(noise((12, 59)), axis=1)
    models = CPRegressor(2, verbose=0, **settings), TuckerRegressor([2, 2], verbose=0, **settings)
    expected = [model.fit(stack.to_tensor(), y).predict(stack.to_tensor()) for model in models]
    htl.set_dense_limit(20_000)
    for model, values in zip(models, expected):
        assert_close(model.fit(stack, y).predict(stack), values, 1e-6)
    htl.set_dense_limit(1000)
    for metric in (metrics.MSE, metrics.RMSE, metrics.R2_score, metrics.correlation):
        assert_close(metric(H, H * H), metric(dense, dense * dense))


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("name", ["tucker", "parafac"])
def test_gradients_pass_through_the_sweeps(name):
    torch = pytest.importorskip("torch")
    tl.set_backend("pytorch")
    tl.tenalg.set_backend("hankel")

    def size(h):
        H, rank = htl.HankelTensor(h, order=3), [2] * 3 if name == "tucker" else 2
        model = getattr(decomposition, name)(H, rank, n_iter_max=3, tol=0)
        return model.to_tensor().square().sum()

    h = torch.tensor(np.cos(0.3 * np.arange(16)) + 0.1 * noise(16), requires_grad=True)
    assert torch.autograd.gradcheck(size, h, fast_mode=True)
