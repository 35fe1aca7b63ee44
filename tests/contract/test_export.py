"""A program that takes or returns one of our types can be stored, and loads again."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrot import factorgraph, optim
from tests.contract.stored_types import TYPES, graph_of
from tests.helpers import close

pytestmark = pytest.mark.versions

STORED = Path(__file__).with_name("stored")


def stored(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize())


@pytest.mark.parametrize("name", TYPES)
def test_a_type_survives(name):
    value = jax.device_put(TYPES[name]())
    found = stored(lambda x: x, value).call(value)
    assert jax.tree.structure(found) == jax.tree.structure(value)
    close(jax.tree.leaves(found), jax.tree.leaves(value), 0)


@pytest.mark.parametrize(
    ("name", "count"), [("1_release_0.2", 18), ("1_release_0.3", 21), ("2_release_0.4", 21)]
)
def test_a_program_of_an_earlier_release_still_runs(name, count):
    """It takes a dict of the `TYPES` that there were, and doubles their floats."""
    program = jax.export.deserialize(bytearray((STORED / f"{name}.jax").read_bytes()))
    (ones,), _ = program.in_tree.unflatten([np.ones(x.shape, x.dtype) for x in program.in_avals])
    assert len(ones) == count
    with jax.default_device(jax.devices("cpu")[0]):
        found = program.call(ones)
    assert jax.tree.structure(found) == jax.tree.structure({name: TYPES[name]() for name in ones})
    for y, x in zip(jax.tree.leaves(found), jax.tree.leaves(ones), strict=True):
        close(y, 2 * x if x.dtype == np.float32 else x, 0)
    if "a marginal" in found:  # Its matrix came in one part before 0.4, and now comes in three.
        (factor,) = found["a marginal"]
        origins, A, b = factor.args
        factor = replace(
            factor, args=(jax.tree.map(lambda _: np.eye(3)[None, None], origins), A, b)
        )
        close(factorgraph.cost(graph_of(replace(factor, variables=[("T", [1])]))), 6, 1e-6)


def test_a_program_names_no_private_file():
    values = {name: make() for name, make in TYPES.items()}
    data = jax.export.export(jax.jit(lambda x: x))(values).serialize()
    modules = set(re.findall(rb'"module": "jaxrot\.([\w.]+)"', data))
    assert modules == {b"factorgraph", b"imu", b"io", b"se2", b"son"}


@pytest.mark.slow
@pytest.mark.x64
def test_least_squares_takes_any_number_of_items_and_a_graph_says_that_it_does_not(rng):
    (n,) = jax.export.symbolic_shape("n")
    items = jax.ShapeDtypeStruct((n, 2), float)
    mean = stored(lambda y: optim.least_squares(lambda x: x - y, np.zeros(2), None), items)
    y = rng.normal(size=(5, 2))
    close(mean.call(y).params, y.mean(axis=0), 1e-12)

    def solve(y):
        factor = factorgraph.Factor(lambda x, y: x - y, [("x", 0)], (y,))
        graph = factorgraph.FactorGraph({"x": np.zeros((1, 2))}, {"x": None}, [factor])
        return factorgraph.solve(graph)

    with pytest.raises(ValueError, match=r"solve: `graph` must have fixed sizes\. Pad it"):
        stored(solve, items)
