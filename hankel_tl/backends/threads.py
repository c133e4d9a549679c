"""How many threads a long transform may use."""

from __future__ import annotations

import functools
import math
import os
from pathlib import Path

from hankel_tl.errors import as_integer

_chosen: int | None = None


def set_threads(count: int) -> int:
    """Set the most threads that a long transform may use.

    The default is the least of the process's cores, `OMP_NUM_THREADS` and a container's CPU quota.
    Torch tensors follow `torch.set_num_threads` instead.

    Parameters
    ----------
    count : int

    Returns
    -------
    int
        The previous count.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> previous = htl.set_threads(1)
    >>> htl.set_threads(previous)
    1
    """
    global _chosen
    previous, _chosen = threads(), as_integer(count, "count")
    return previous


def threads() -> int:
    if _chosen is not None:
        return _chosen
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # joblib and Dask set this variable in their workers. It may list one count for each level.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    wanted = int(asked) if asked.isdecimal() and int(asked) else cores
    return min(cores, wanted, cpu_quota(Path("/")) or cores)


@functools.cache
def cpu_quota(root: Path) -> int | None:
    """The cores' worth of time that Linux allows this process's control groups, rounded up."""
    own = [line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines()]
    paths = [entry[2] for entry in own if entry[2:] and {"", "cpu"} & set(entry[1].split(","))]
    groups = {part for path in ("", *paths) for part in (Path(path.lstrip("/")) / "file").parents}
    shares = []
    for group in groups:
        new, old = (root / "sys/fs/cgroup" / controller / group for controller in ("", "cpu"))
        for text in (
            _read(new / "cpu.max"),
            f"{_read(old / 'cpu.cfs_quota_us')} {_read(old / 'cpu.cfs_period_us')}",
        ):
            if len(words := text.split()) == 2 and all(map(str.isdecimal, words)):
                shares.append(math.ceil(int(words[0]) / max(int(words[1]), 1)))
    return min(shares, default=None)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
