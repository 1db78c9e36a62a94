"""Versions of a small model, each of which follows from its number alone."""

import ml_dtypes
import numpy as np

from samples import assert_same, noise


def changed(array, share, seed):
    """Returns a copy in which a share of the values is one step larger or smaller."""
    random = np.random.default_rng(seed)
    bits = array.copy().reshape(-1).view(f"u{array.itemsize}")
    where = random.random(len(bits)) < share
    bits[where] += random.choice([-1, 1], where.sum()).astype(bits.dtype)
    return bits.view(array.dtype).reshape(array.shape)


def step(number):
    """Any two steps differ in about one value in a hundred. `w` has two chunks."""
    base = {"w": noise(ml_dtypes.bfloat16, (600, 1000)), "b": noise(np.float32, (1000,))}
    model = {name: changed(array, 0.005, number) for name, array in base.items()}
    return model | {"fixed": noise(np.uint8, (50,)), "empty": np.zeros((0, 4)), "step": np.array(number)}


def assert_model(got, want):
    assert got.keys() == want.keys()
    for name in want:
        assert_same(got[name], want[name])
