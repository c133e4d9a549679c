"""How torch's functions and keywords map to the NumPy names in our table of operations."""

from typing import Any

FUNCTIONS = {
    "permute": "transpose",
    "transpose": "swapaxes",
    "movedim": "moveaxis",
    "mm": "matmul",
    "mv": "matmul",
    "linalg_svd": "svd",
    "linalg_svdvals": "svdvals",
    "linalg_solve": "solve",
    "linalg_lstsq": "torch_lstsq",
    "linalg_qr": "qr",
    "qr": "",
    "svd": "",  # the deprecated torch.svd returns V, not its adjoint
    "norm": "entrywise_norm",
    "linalg_vector_norm": "entrywise_norm",
    "linalg_norm": "norm",
    "linalg_matrix_norm": "matrix_norm",
    "linalg_matrix_rank": "matrix_rank",
    "linalg_cond": "cond",
    "equal": "array_equal",
    "std": "torch_std",
    "var": "torch_var",
    "trace": "torch_trace",
}
KEYWORDS = {"dim": "axis", "dims": "axes", "keepdim": "keepdims", "p": "ord"}
KEYWORDS |= {"dim1": "axis1", "dim2": "axis2", "diagonal": "k"}
ELEMENTWISE = frozenset(
    [
        "abs",
        "absolute",
        "add",
        "angle",
        "arccos",
        "arccosh",
        "arcsin",
        "arcsinh",
        "arctan",
        "arctanh",
        "asin",
        "asinh",
        "acos",
        "acosh",
        "atan",
        "atanh",
        "ceil",
        "clamp",
        "clip",
        "clone",
        "conj",
        "conj_physical",
        "cos",
        "cosh",
        "digamma",
        "div",
        "divide",
        "exp",
        "expm1",
        "floor",
        "imag",
        "log",
        "log10",
        "log1p",
        "log2",
        "maximum",
        "minimum",
        "mul",
        "multiply",
        "neg",
        "negative",
        "pow",
        "real",
        "reciprocal",
        "relu",
        "round",
        "rsqrt",
        "sgn",
        "sigmoid",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "sub",
        "subtract",
        "tan",
        "tanh",
        "true_divide",
    ]
)
"""These give a Hankel tensor at any size."""

_ACTIVATIONS = """
celu elu gelu hardshrink hardsigmoid hardswish hardtanh leaky_relu log_sigmoid mish relu6 selu
silu softplus softshrink softsign tanhshrink _threshold threshold
"""
_SPECIAL = """
airy_ai bessel_j0 bessel_j1 bessel_y0 bessel_y1 digamma entr erf erfc erfcx erfinv exp2 expit
expm1 gammainc gammaincc gammaln i0 i0e i1 i1e log1p log_ndtr logit modified_bessel_i0
modified_bessel_i1 modified_bessel_k0 modified_bessel_k1 ndtr ndtri polygamma psi round sinc
spherical_bessel_j0 xlog1py xlogy zeta
"""
_OTHER_FUNCTIONS = """
addcdiv addcmul arctan2 atan2 clamp_max clamp_min complex copysign deg2rad erf erfc erfinv exp2
fix float_power floor_divide fmax fmin fmod frac heaviside hypot i0 igamma igammac ldexp lerp
lgamma logaddexp logaddexp2 logit masked_fill nan_to_num nextafter polar polygamma positive
rad2deg remainder rsub sinc trunc xlogy
"""
_COMPARISONS = """
eq ge greater greater_equal gt isclose isfinite isinf isnan isneginf isposinf isreal le less
less_equal logical_and logical_not logical_or logical_xor lt ne not_equal signbit
"""
ELEMENTWISE_PAST_THE_LIMIT = frozenset(
    f"{_ACTIVATIONS} {_OTHER_FUNCTIONS} {_COMPARISONS}".split()
    + [f"special_{name}" for name in _SPECIAL.split()]
)
"""These were released with dense results, and keep them within the dense limit."""

_OPERAND_KEYWORDS = (("input", "A", "tensors"), ("other", "B"))
"""Torch's names for a function's first operand, and for its second."""


def with_operands_by_position(args: Any, kwargs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Move the first two operands from the keywords to the arguments, where the table looks."""
    args, kwargs = tuple(args), dict(kwargs)
    for position, names in enumerate(_OPERAND_KEYWORDS):
        given = [name for name in names if name in kwargs]
        if given and len(args) == position:
            args = (*args, kwargs.pop(given[0]))
    return args, kwargs
