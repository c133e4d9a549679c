"""An orthonormal basis of long vectors.

BLAS would start threads of its own for these products, which go on spinning afterwards and starve
the FFT's. So the work is cut into pieces too small for that, and shared among our own threads.
"""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.pointwise import IN_CACHE
from hankel_tl.backends.threads import threads
from hankel_tl.backends.workers import share
from hankel_tl.convolution.magnitudes import row_norms

_PIECE_BYTES = 2**21
_THREADS_FROM_BYTES = 2**23
_GROUP = 8


def norm(vector: np.ndarray) -> float:
    if len(vector) <= IN_CACHE:
        return math.sqrt(np.vdot(vector, vector).real)
    return float(row_norms(vector))


def project_out(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Subtract from `vector`, in place, its part in the orthonormal `rows`; return that part."""
    if rows.nbytes <= _PIECE_BYTES and rows.dtype.kind == "f" and len(vector) <= IN_CACHE:
        part = rows.dot(vector)  # one piece, where every microsecond of Python shows
        vector -= part.dot(rows)
        return part
    part = _overlaps(vector, rows)
    real, weights = rows.dtype.kind == "f", np.array([part.real, part.imag])

    def subtract(piece: slice) -> None:
        if len(rows) == 1:
            vector[piece] -= part[0] * rows[0, piece]
        elif real:
            vector[piece] -= part @ rows[:, piece]
        else:
            of_real, of_imaginary = (weights @ rows[:, piece].view(float)).view(complex)
            vector[piece] -= of_real + 1j * of_imaginary

    share(subtract, _pieces(rows)[::-1], _workers(rows))  # the last piece is still in cache
    return part


def _overlaps(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    by_matrix, pieces = rows.dtype.kind == "f" and len(rows) > 1, _pieces(rows)
    parts = np.empty((len(pieces), len(rows)), rows.dtype)

    def measure(piece: slice) -> None:
        own, other = rows[:, piece], vector[piece]
        parts[piece.start // pieces[0].stop] = own @ other if by_matrix else np.vecdot(own, other)

    share(measure, pieces, _workers(rows))
    return parts[0] if len(parts) == 1 else parts.sum(axis=0)


def _pieces(rows: np.ndarray) -> list[slice]:
    step = max(_PIECE_BYTES // len(rows) // rows.itemsize, 64)
    if rows.dtype.kind == "c" or len(rows) == 1:  # BLAS threads a dot product far sooner
        step = min(step, IN_CACHE)
    return [slice(start, start + step) for start in range(0, rows.shape[1], step)]


def _workers(rows: np.ndarray) -> int:
    return threads() if rows.nbytes >= _THREADS_FROM_BYTES else 1


class Basis:
    """Room for `capacity` rows, orthogonal to each other and to the rows `locked` within `loss`.

    Lanczos vectors lose their orthogonality slowly, and mostly to the earliest rows. The loss is
    measured against one sum, with random signs, for each group of rows. Only when that is too
    large is a vector reorthogonalised, and only as far as the last group that needs it.
    """

    def __init__(
        self, capacity: int, locked: np.ndarray, loss: float, random: np.random.Generator
    ) -> None:
        self._store = np.empty((len(locked) + capacity, locked.shape[1]), locked.dtype)
        self._store[: len(locked)] = locked
        self._first = self._stop = len(locked)
        self._sums = np.empty((len(self._store) // _GROUP + 1, locked.shape[1]), locked.dtype)
        self._summed = self._due = 0
        self._loss, self._random = loss, random

    @property
    def rows(self) -> np.ndarray:
        return self._store[self._first : self._stop]

    def append(self, vector: np.ndarray, negligible: float) -> float:
        """Add what is new in `vector`, which is overwritten, and return the size of that.

        If it is negligible, the space so far is invariant: a random direction is added instead.
        """
        count = self._rows_to_remove(vector)
        for _ in range(3):
            removed = norm(project_out(vector, self._store[:count])) if count else 0
            size, count = norm(vector), self._stop
            if size >= 10 * removed:  # else the subtraction left its own errors behind
                break
        if not size > negligible:
            self.append_random()
            return 0.0
        np.multiply(vector, 1 / size, out=self._store[self._stop])
        self._stop += 1
        return size

    def append_random(self) -> None:
        self._due = self._stop
        self.append(random_vector(self._random, self._store), 0)

    def rotate(self, combinations: np.ndarray) -> None:
        """Replace the leading rows by these combinations of them. Later rows follow on."""
        kept, used = combinations.shape
        rows = self.rows
        later = rows[used:].copy()
        for piece in _pieces(rows):
            rows[:kept, piece] = combinations @ rows[:used, piece]
        rows[kept : kept + len(later)] = later
        self._stop = self._due = self._first + kept + len(later)
        self._summed = 0

    def _rows_to_remove(self, vector: np.ndarray) -> int:
        if self._stop <= _GROUP or self._stop * vector.nbytes <= _PIECE_BYTES:
            return self._stop
        for row in range(self._summed, self._stop):
            total = self._sums[row // _GROUP]
            if row % _GROUP == 0:
                total[:] = self._store[row]
            else:
                (np.add if self._random.random() < 0.5 else np.subtract)(
                    total, self._store[row], total
                )
        self._summed = self._stop
        losses = abs(_overlaps(vector, self._sums[: -(-self._stop // _GROUP)]))
        allowed, due, self._due = self._loss * norm(vector), self._due, 0
        if losses.max() > allowed:
            # The vector before this one has the same fault, and would hand it on to the next.
            last = np.flatnonzero(losses > 1e-3 * allowed)[-1]
            self._due = min(_GROUP * (last + 1), self._stop)
        return max(due, self._due)


def random_vector(random: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Draw a vector of about unit norm, with the length and dtype of the rows of `like`."""
    count = like.shape[1] * like.itemsize // 8
    return ((random.random(count) - 0.5) * math.sqrt(12 / count)).view(like.dtype)
