"""Measuring a heuristic: the mean loss on consecutive seeds, with it on against off."""

import os

import numpy as np
import pytest

FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))
"""Set this to check the margins on a fresh block of seeds."""


def mean_loss(loss, count):
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    return np.mean([loss(np.random.default_rng(seed)) for seed in seeds])


def gains_from(switches, ratio, count):
    """Make a test of a function from a random generator to a loss.

    `switches` are the attributes, under `hankel_tl.signal`, and the values that turn the mechanism
    off. With it on, the mean loss must be under `ratio` times as large.
    """

    def decorate(loss):
        def test():
            on = mean_loss(loss, count)
            with pytest.MonkeyPatch.context() as patch:
                for name, value in switches.items():
                    patch.setattr(f"hankel_tl.signal.{name}", value)
                off = mean_loss(loss, count)
            print(f"{loss.__name__}: {on:.3g} on, {off:.3g} off")
            assert on < ratio * off

        return test

    return decorate


def nothing(*_):
    return []
