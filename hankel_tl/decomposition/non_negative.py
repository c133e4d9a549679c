"""The default start of TensorLy's non-negative decompositions, without a dense right factor.

That start (NNDSVD) splits each pair of singular vectors into positive and negative parts. Of each
right vector it needs only the norms of those two parts, so a row of two numbers can stand for it.
"""

from __future__ import annotations

from typing import Any

import tensorly as tl

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import densified
from hankel_tl.hints import TensorLike


def non_negative_svd(
    matrix: TensorLike, n_eigenvecs: int, **options: Any
) -> tuple[Array, Array, Array]:
    """An `svd=` that gives TensorLy's non-negative methods their default start at any size.

    Parameters
    ----------
    matrix : an unfolding of a real HankelTensor
    n_eigenvecs : int
    options : keywords
        TensorLy's other options, which are not needed.

    Returns
    -------
    U, S, V
        As from `tl.truncated_svd`, but each row of V is only the norm of its positive part and
        minus that of its negative part.

    Examples
    --------
    >>> import tensorly as tl, hankel_tl as htl
    >>> from tensorly.decomposition import non_negative_parafac_hals
    >>> tl.tenalg.set_backend("hankel")
    >>> non_negative_parafac_hals(htl.hilbert_tensor(3, 5000), 2, 5, svd=htl.non_negative_svd).shape
    (5000, 5000, 5000)
    """
    u, s, v = tl.truncated_svd(matrix, n_eigenvecs)
    positive, negative = (
        densified((((abs(v) + sign * v) / 2) ** 2).sum(1)) ** 0.5 for sign in (1, -1)
    )
    return densified(u), s, arrays.namespace(s).stack([positive, -negative], axis=1)
