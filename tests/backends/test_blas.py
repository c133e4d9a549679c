import numpy as np
import pytest

import hankel_tl as htl
from hankel_tl.backends.blas import _libraries, one_blas_thread


def test_blas_threads_come_back_when_the_last_user_leaves():
    libraries = _libraries()

    def counts():
        return {library["num_threads"] for library in libraries.info()}

    with libraries.limit(limits=2):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
        with pytest.raises(htl.HankelError):
            htl.fit_exponentials(np.ones(9), n_iter_max=0)
        assert counts() == before
