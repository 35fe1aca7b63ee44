"""A program that takes or returns one of our types can be stored, and loads again."""

from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrot import compat, distributions, factorgraph, fit, montecarlo, optim, posegraph, se2, so3
from tests.helpers import close

pytestmark = pytest.mark.versions

R = np.eye(3)
GRAPH = posegraph.PoseGraph(np.stack([R, R]), np.array([[0, 1]]), R[None], R[None], np.r_[7, 9])
TYPES = {
    "Solution": lambda: optim.Solution({"R": R}, np.ones(()), np.int32(3), np.True_),
    "Alignment": lambda: jax.tree.map(
        lambda x: np.ones(x.shape), jax.eval_shape(fit.align_points, R, R)
    ),
    "Reduced": lambda: so3.reduce(R),
    "Estimate": lambda: montecarlo.Estimate(R, R, 10**12),
    "Posterior": lambda: montecarlo.Posterior(R[0], R[1], None, None, R[2], 10**12),
    "Rotation": compat.Rotation.identity,
    "RigidTransform": compat.RigidTransform.identity,
    "Slerp": lambda: compat.Slerp([0, 1], compat.Rotation.identity(2)),
    "MatrixFisher": lambda: distributions.MatrixFisher(R),
    "Mixture": lambda: distributions.Mixture([0], distributions.MatrixFisher([R])),
    "PoseGraph": lambda: GRAPH,
    "Plan": lambda: posegraph.analyse(GRAPH),
    "FactorGraph": lambda: factorgraph.FactorGraph(
        {"T": R[None]}, {"T": se2}, [factorgraph.prior(se2, "T", 0, R, loss=("huber", 2))]
    ),
}


def stored(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize())


@pytest.mark.parametrize("name", TYPES)
def test_a_type_survives(name):
    value = TYPES[name]()
    found = stored(lambda x: x, value).call(value)
    assert jax.tree.structure(found) == jax.tree.structure(value)
    close(jax.tree.leaves(found), jax.tree.leaves(value), 0)


def test_a_program_of_format_version_1_still_runs():
    """It returns the graph that it is given, with its variables doubled."""
    program = jax.export.deserialize(
        bytearray(Path(__file__).with_name("version1.jax").read_bytes())
    )
    one = np.eye(3, dtype=np.float32)
    graph = factorgraph.FactorGraph(
        {"T": one[None]}, {"T": se2}, [factorgraph.prior(se2, "T", 0, one)]
    )
    with jax.default_device(jax.devices("cpu")[0]):
        found = program.call(graph)
    assert jax.tree.structure(found) == jax.tree.structure(graph)
    close(found.params["T"], 2 * one, 0)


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
