"""A kind of factor is compiled once, however its items are many, split up or wrong."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxrot import se2
from jaxrot._compiler.programs.float64 import FLOAT64, working_in
from jaxrot.factorgraph import Factor, FactorGraph, analyse, between, errors, prior, solve
from jaxrot.factorgraph._checked import Options, checked
from jaxrot.factorgraph._problem import GraphProblem, placed
from tests.factorgraph.test_solve import landmarks
from tests.helpers import close


def one_by_one(graph):
    """Each item as a factor of its own, with the kinds taking turns."""
    singles = [
        (
            k,
            replace(
                x,
                variables=[
                    (name, index[k] if np.ndim(index) else index) for name, index in x.variables
                ],
                args=tuple(y[k : k + 1] for y in x.args),
            ),
        )
        for x in graph.factors
        for k in range(len(x.args[0]))
    ]
    return replace(graph, factors=[x for _, x in sorted(singles, key=lambda pair: pair[0])])


@pytest.mark.slow
@pytest.mark.x64
def test_like_factors_are_solved_as_one():
    graph = landmarks()
    split = one_by_one(graph)
    assert len(checked(split).factors) == 3 < len(split.factors)
    close(solve(split), solve(graph), 1e-12)
    whole, each = errors(graph), errors(split)
    close(each[:5], [whole[0][:1], whole[1][:1], whole[2], whole[0][1:2], whole[1][1:2]], 1e-12)


@pytest.mark.slow
def test_factors_that_differ_stay_apart():
    def scaled(x, gain):
        return gain * x - 1

    factors = [
        Factor(scaled, [("x", 0)], shared=(np.array(1.0),)),
        Factor(scaled, [("x", 0)], shared=(np.array(2.0),)),
        Factor(scaled, [("x", 0)], shared=(2.0,), information=[[3.0]]),
        Factor(scaled, [("x", 0)], shared=(2.0,), information=[[5.0]]),
        Factor(scaled, [("x", 1)], shared=(2.0,), information=[[5.0]], loss=("truncated", 1)),
        Factor(scaled, [("x", 1)], shared=(2.0,), information=[[5.0]], loss=("truncated", 2)),
    ]
    graph = FactorGraph({"x": np.array([2.0, 9])}, {"x": None}, factors)
    close(solve(graph, max_steps=0).cost, (1 + 9 + 27 + 45 + 1 + 4) / 2, 1e-5)


def test_an_error_names_the_factor_as_it_was_given():
    def with_last(index, value, information=1.0):
        parts = ([0, 1], [0.0, 1], 1.0), ([], [], 1.0), ([1, index], [0, value], information)
        factors = [
            prior(None, "x", np.array(i, int), np.array(v), np.array([[w]])) for i, v, w in parts
        ]
        return FactorGraph({"x": np.zeros(2)}, {"x": None}, factors)

    with pytest.raises(ValueError, match=r"factors\[2\].variables\[0\]` must .* 2 at item 1"):
        solve(with_last(2, 0.0))
    with pytest.raises(ValueError, match=r"factors\[2\].args\[0\]` must be finite.* item 1"):
        solve(with_last(0, np.nan))
    with pytest.raises(ValueError, match=r"factors\[2\].information` must .* negative .* item 0"):
        solve(with_last(0, 0.0, -1.0))


@pytest.mark.slow
@pytest.mark.x64
def test_a_plan_fits_however_the_factors_merge():
    """Under `jit` the sightings' shared arrays are traced, and so cannot be compared."""
    k, gains = np.arange(220), [np.ones(()), np.ones(())]
    links = [
        between(None, "x", np.c_[part, part + 1], np.cos(part)) for part in np.split(k[:-1], 3)
    ]
    ends = [
        Factor(jnp.subtract, [("x", np.array([x]))], shared=(y,))
        for x, y in zip((0, 219), gains, strict=True)
    ]
    graph = FactorGraph({"x": np.zeros(220)}, {"x": None}, [links[0], ends[0], *links[1:], ends[1]])
    found = jax.jit(lambda graph, plan: solve(graph, linear_solver=plan))(graph, analyse(graph))
    close(found.params, solve(graph).params, 1e-10)


def ranged(pose, point, length):
    return jnp.sqrt(jnp.sum((pose[:2, 2] - point) ** 2) + length**2 / 4) - length


def beacons(rng, poses, ranges, length, weight=1.0):
    """With a `length` that is too short, the residuals stay large and Gauss–Newton crawls."""
    k, T = np.arange(poses), np.tile(np.eye(3), (poses, 1, 1))
    T[:, :2, 2] = rng.normal(size=(poses, 2))
    i, information = np.arange(ranges) % poses, np.r_[weight, np.ones(ranges - 1)][:, None, None]
    factors = [
        prior(se2, "pose", k, T, 100 * np.eye(3)),
        Factor(ranged, [("pose", i), ("point", 0)], (np.full(ranges, length),), (), information),
    ]
    return FactorGraph(
        {"pose": T, "point": np.array([[3.0, 1]])}, {"pose": se2, "point": None}, factors
    )


def test_after_a_first_solve_nothing_compiles(rng, compilations, monkeypatch):
    differences, calls = GraphProblem._by_differences, []
    monkeypatch.setattr(
        GraphProblem, "_by_differences", lambda *x: calls.append(1) or differences(*x)
    )
    solve(beacons(rng, 1, 1, 3.0))
    assert not calls
    compilations.clear()
    assert solve(beacons(rng, 20, 20, -3.0, weight=0)).converged
    assert calls
    solve(beacons(rng, 2000, 30_000, 3.0), max_steps=2)
    solve(beacons(rng, 500, 2, 3.0), max_steps=2)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-9, 0), (1e9, 0), (1, 5e6)])
def test_differences_give_the_curvature(unit, origin, rng):
    graph = beacons(rng, 4, 9, 1.0)
    graph.params["pose"][:, :2, 2] = unit * graph.params["pose"][:, :2, 2] + origin
    seen = replace(graph.factors[1], args=(np.full(9, unit),), loss=("cauchy", unit))
    params = graph.params | {"point": unit * graph.params["point"] + origin}
    graph = FactorGraph(params, graph.groups, [seen], {"pose": np.arange(4) == 0})
    problem = placed(checked(graph, Options("auto")))
    with working_in(FLOAT64):
        at = problem.linearise(problem.params)
        (rough,) = problem.rough_curvature(problem.params, at, at.diagonal)
        (exact,) = problem.curvature(problem.params, at)
    units = np.array([unit, unit, 1, unit, unit, 1]) / unit
    close(*(S * np.outer(units, units) for S in (rough, exact)), 1e-5 if origin else 1e-8)


@pytest.mark.slow
def test_the_host_solves_with_one_blas_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    graph, seen = landmarks(), []
    monkeypatch.setattr(np, "diag", lambda *x, diag=np.diag: seen.append(threads()) or diag(*x))
    with threadpool_limits(2, "blas"):
        solve(graph, max_steps=1)
        assert threads() == {2}
    assert seen[-1] == {1}
