"""Eager calls pad their input. Under `jit` nothing is padded, so that is the reference."""

from functools import partial

import jax
import pytest

from jaxrot import fit
from tests.helpers import close, matrices, tiers


def rotations(rng, count):
    return matrices(rng.normal(0, 0.3, (count, 3))), rng.uniform(size=count)


def batches_of_rotations(rng, count):
    return matrices(rng.normal(0, 0.3, (2 * count, 3))).reshape(2, count, 3, 3), rng.uniform(
        size=(2, 1)
    )


def pairs(rng, count):
    source = rng.normal(size=(count, 3))
    return source, source @ matrices([1, 2, 0]).T + rng.normal(0, 0.01, source.shape)


CASES = {
    "mean": (partial(fit.mean, axis=1), batches_of_rotations),
    "align_points": (partial(fit.align_points, scale=True), pairs),
}


@pytest.mark.parametrize("name", tiers(CASES, ["mean"]))
def test_a_count_compiles_twice_as_it_doubles(name, rng, compilations):
    function, inputs = CASES[name]
    arguments = inputs(rng, 700)
    found = function(*arguments)
    compilations.clear()
    for count in 701, 1023, 1024, 1025, 1400:
        function(*inputs(rng, count))
    assert len(compilations) <= 1
    expected = jax.jit(function)(*arguments)
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    close(found, expected, 2e-6, 2e-5)


def test_arrays_stay_on_their_device(rng):
    R = jax.device_put(rotations(rng, 5)[0], device := jax.devices("cpu")[-1])
    assert fit.mean(R).devices() == {device}
