"""The covariances of many variables, which an eager call takes from the selected inverse."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxrot import se2
from jaxrot._sparse import linear
from jaxrot.factorgraph import FactorGraph, _covariance, between, covariance, prior
from tests.factorgraph.test_marginalise import linear as linear_graph
from tests.helpers import close


@pytest.mark.versions
@pytest.mark.parametrize(
    ("count", "points"), [(20, 20), (130, 60), (20, 400)], ids=["dense", "supernodes", "Schur"]
)
@pytest.mark.x64
def test_all_covariances_against_a_dense_inverse(count, points, rng, monkeypatch):
    graph, _, C = linear_graph(rng, count, points)
    monkeypatch.delattr(linear.Damped, "solve_exactly")  # No column is solved for.
    for name, first, n, size in ("x", 0, count, 3), ("y", 3 * count, points, 2):
        rows = first + np.arange(n * size).reshape(n, size)[::-1]
        close(
            covariance(graph, name, np.arange(n)[::-1]), C[rows[:, :, None], rows[:, None]], 1e-11
        )
    held = covariance(replace(graph, fixed={"x": np.arange(count) == 1}), "x", np.arange(count))
    assert (held.any(axis=(1, 2)) == (np.arange(count) != 1)).all()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow
@pytest.mark.x64
def test_columns_that_are_solved_in_parts(wrap, rng, monkeypatch):
    """Ten variables come in three parts of four. Doubling all information halves the result."""
    graph, _, C = linear_graph(rng, 10, 4)
    monkeypatch.setattr(_covariance, "_MOST_ENTRIES", 4 * 3 * 3 * 14)

    def of_weight(w):
        *weighted, first = graph.factors
        every = [*weighted, replace(first, information=np.eye(3))]
        factors = [replace(x, information=w * x.information) for x in every]
        return covariance(replace(graph, factors=factors), "x", np.arange(10))

    rows = np.arange(30).reshape(10, 3)
    expected = C[rows[:, :, None], rows[:, None]]
    close(wrap(of_weight)(1.0), expected, 1e-11)
    if wrap is jax.jit:
        close(wrap(jax.grad(lambda w: of_weight(w).sum()))(1.0), -expected.sum(), 1e-9)


@pytest.mark.parametrize("variance", [1, 1e4, 1e8, None])
@pytest.mark.x64
def test_soft_modes_keep_their_digits(variance):
    """Along a straight path the variances add up, and a weak prior adds its own to all."""
    k = np.arange(200)
    poses = np.tile(np.eye(3), (200, 1, 1))
    poses[:, 0, 2] = k
    factors = [between(se2, "x", np.c_[k[:-1], k[1:]], np.tile(poses[1], (199, 1, 1)))]
    graph = FactorGraph({"x": poses}, {"x": se2}, factors)
    if variance is None:
        with pytest.raises(ValueError, match="free gauge"):
            covariance(graph, "x", k)
        return
    factors.append(prior(se2, "x", 0, poses[0], np.eye(3) / variance))
    across = variance * (1 + k**2) + k + (k - 1) * k * (2 * k - 1) / 6
    close(
        covariance(graph, "x", k).diagonal(0, 1, 2),
        np.c_[variance + k, across, variance + k],
        0,
        2e-5,
    )
