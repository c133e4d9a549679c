"""Our errors that must also be torch's. Only torch's callers load this file, which imports it."""

import torch

from hankel_tl.errors import SingularMatrixError


class TorchSingularMatrixError(SingularMatrixError, torch.linalg.LinAlgError):
    """A singular system in a function of torch's, so that one `except` serves at every size."""
