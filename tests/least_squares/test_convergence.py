"""`converged` means an optimum, for both solvers, eagerly and traced, in both precisions."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from examples.bundle_adjustment import make_problem
from jaxrot import factorgraph, optim, quat, se2, se3, so2, so3, son
from jaxrot.factorgraph import Factor, FactorGraph
from tests.helpers import close, float32_only, tiers
from tests.least_squares import nist
from tests.least_squares.problems import KINDS, ranges


def by_least_squares(residual, start, *arrays, group=None, **options):
    return optim.least_squares(residual, start, group, arrays, **options)


def by_factorgraph(residual, start, *arrays, group=None, loss=None, **options):
    factor = Factor(residual, [("x", 0)], shared=arrays, loss=loss)
    found = factorgraph.solve(FactorGraph({"x": start[None]}, {"x": group}, [factor]), **options)
    return found._replace(params=found.params["x"][0])


SOLVERS = {"least_squares": by_least_squares, "factorgraph": by_factorgraph}
both_solvers = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
eager_and_traced = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "traced"])


@pytest.mark.versions
@float32_only
@both_solvers
@eager_and_traced
def test_ranges_whose_columns_vanish_on_the_way(solve, run, dtype, eps):
    fit = run(partial(solve, ranges, working_dtype=dtype))
    found = fit(*map(dtype, ([1, 1], [[10, 0]] * 3, [2] * 3)))
    assert found.converged
    close(found.cost, 0, 1e4 * eps**2)
    found = fit(*map(dtype, ([24, 1.2], [[0, 0], [1, 0], [2, 0]], [7.2, 6, 5])))
    assert found.converged
    close(found.cost, 0.04 / 3, 30 * eps)


def descent_by_scipy(residual, x, arrays, units):
    """The cost at x, and the least that SciPy reaches from there."""
    value, jacobian = residual
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 30, "x_scale": units}
    with np.errstate(all="ignore"):
        best = optimize.least_squares(value, x, jacobian, args=arrays, **tight)
    return np.sum(np.square(value(x, *arrays))) / 2, best.cost


WAYS = {  # How to solve a batch, and in what.
    "least_squares, float64": (by_least_squares, True, np.float64),
    "least_squares, float32": (by_least_squares, True, np.float32),
    "factorgraph, eager": (by_factorgraph, False, np.float64),
    "factorgraph, traced float32": (by_factorgraph, True, np.float32),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *((kind, "least_squares, float32") for kind in KINDS),
        *((kind, "factorgraph, eager") for kind in KINDS),
        ("near-symmetric", "least_squares, float64"),
        ("near-symmetric", "factorgraph, traced float32"),
    ],
)
@pytest.mark.x64
def test_scipy_finds_no_descent_from_what_converged(kind, way, rng):
    (residual, draw), (solve, batched, dtype) = KINDS[kind], WAYS[way]
    problems = [np.array(x, dtype) for x in zip(*(draw(rng) for _ in range(30)), strict=True)]
    with jax.enable_x64(dtype == np.float64):
        if batched:
            found = jax.jit(jax.vmap(partial(solve, residual, working_dtype=dtype)))(*problems)
        else:
            each = [solve(residual, *x) for x in zip(*problems, strict=True)]
            found = jax.tree.map(lambda *x: np.stack(x), *each)
    params, _, _, converged = jax.device_get(found)
    assert converged.mean() >= 0.9
    compiled = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    for k in np.flatnonzero(converged):
        arrays = tuple(x[k].astype(float) for x in problems[1:])
        units = arrays[0] if kind == "very different sizes" else 1.0
        cost, best = descent_by_scipy(compiled, params[k].astype(float), arrays, units)
        close(best, cost, *((1e-20, 1e-9) if dtype == np.float64 else (1e-9, 1e-3)))


HARD = "Bennett5 BoxBOD Eckerle4 MGH09 MGH10 MGH17 Rat42 Rat43 Thurber"
OTHERS = """Chwirut1 Chwirut2 DanWood ENSO Gauss1 Gauss2 Gauss3 Hahn1 Kirby2 Lanczos1 Lanczos2
Lanczos3 Misra1a Misra1b Misra1c Misra1d Nelson Roszman1"""


@pytest.mark.parametrize("name", tiers(HARD.split() + OTHERS.split(), ["BoxBOD"]))
@pytest.mark.x64
def test_nists_certified_values(name, data):
    problem = nist.read(data / "nist" / f"{name}.dat")
    # They share their loop, and `least_squares` compiles all of it for each problem.
    for solve in [nist.by_factorgraph] + [nist.by_least_squares] * (name in HARD.split()):
        for start in problem.starts:
            found, converged = solve(problem, start)
            assert converged
            assert problem.digits(found) > 7


@pytest.mark.slow
@both_solvers
def test_a_stall_is_not_convergence(solve):
    """At the tip of a cone no step helps, and with a wrong derivative none does."""
    assert not solve(lambda x: jnp.abs(x - 1.3) + 1, np.array([3.0])).converged
    backwards = jax.custom_jvp(lambda x: x - 1)
    backwards.defjvp(lambda x, dx: (x[0] - 1, -dx[0]))
    assert not solve(backwards, np.array([3.0])).converged


@pytest.mark.slow
@float32_only
@both_solvers
def test_noise_in_the_residual_is_no_stall(solve, dtype, eps):
    def residual(x, far):
        return jnp.sin((x + far) - far) - 0.1

    found = solve(residual, dtype([1]), dtype([300]), working_dtype=dtype)
    assert found.converged
    close(found.params, np.arcsin(0.1), 300 * eps)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize("way", ["least_squares", "eager", "traced"])
def test_many_points_under_hubers_loss_take_under_a_hundred_steps(way, dtype):
    rng = np.random.default_rng(0)
    truth, anchors = 5 * rng.normal(size=(30, 2)), 20 * rng.normal(size=(30, 4, 2))
    measured = np.linalg.norm(truth[:, None] - anchors, axis=-1) + rng.normal(size=(30, 4))
    start, anchors, measured = map(dtype, (truth + rng.normal(size=(30, 2)), anchors, measured))
    loss = "huber", 0.1
    if way == "least_squares":
        found = by_least_squares(lambda x: ranges(x[:, None], anchors, measured), start, loss=loss)
    else:
        args = anchors.reshape(-1, 2), measured.ravel()
        factor = Factor(ranges, [("x", np.arange(30).repeat(4))], args, loss=loss)
        solve = factorgraph.solve if way == "eager" else jax.jit(factorgraph.solve)
        found = solve(FactorGraph({"x": start}, {"x": None}, [factor]))
    assert found.converged
    assert found.steps < 100


GROUPS = {"so3": so3, "quat": quat, "se2": se2, "so2": so2, "se3": se3, "son": son}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver", "is_traced"),
    [
        *((name, "factorgraph", False) for name in GROUPS),
        ("so2", "factorgraph", True),
        ("so2", "least_squares", False),
        ("so2", "least_squares", True),
    ],
)
@pytest.mark.x64
def test_a_start_is_projected_or_refused(name, solver, is_traced):
    group, solve, run = GROUPS[name], SOLVERS[solver], jax.jit if is_traced else lambda f: f
    one = np.eye(3) if group is son else np.asarray(group.identity())
    fit = run(lambda start: solve(lambda g: 0.5 * (g - one), start, group=group))
    found = fit(1.1 * one)
    assert found.converged
    close(found.params, one, 1e-15)
    for bad in 0 * one, np.nan * one:
        if is_traced:
            found = fit(bad)
            assert np.isnan(found.cost)
            assert not found.converged
        else:
            with pytest.raises(ValueError, match=r"`(init|graph.params\['x'\])` must .* at item 0"):
                fit(bad)


@pytest.mark.slow
def test_a_tracker_stays_on_the_group():
    before = last = np.eye(3, dtype=np.float32)
    for frame in range(1, 21):
        target = factorgraph.prior(so3, "R", 0, so3.exp(np.array([0.1, 0.2, 0.05]) * frame))
        guess = last @ before.T @ last
        found = factorgraph.solve(FactorGraph({"R": guess[None]}, {"R": so3}, [target]))
        before, last = last, np.asarray(found.params["R"][0])
    close(last.T @ last, np.eye(3), 3e-7)


@pytest.mark.slow
@both_solvers
def test_a_tolerance_or_a_scale_that_is_not_positive(solve):
    def fit(tolerance, scale):
        return solve(lambda x: x - 1, np.zeros(1), tolerance=tolerance, loss=("huber", scale))

    traced = jax.jit(fit)
    assert traced(1e-3, 1.0).converged
    for name, values in [("tolerance", (0.0, 1.0)), ("loss", (1e-3, np.array(-1.0)))]:
        with pytest.raises(ValueError, match=f"{name}` must be .*positive"):
            fit(*values)
        found = traced(*values)
        assert np.isnan([*found.params, found.cost]).all()
        assert not found.converged


@pytest.mark.slow
def test_a_tolerance_stops_a_bundle_adjustment_that_only_creeps(rng):
    graph = make_problem(cameras=12, points=300)
    (seen,), is_far = graph.factors, np.arange(300) < 40
    # Some points are seen from one place only, but for the noise in the start.
    (_, i), _, (_, j) = seen.variables
    first = 5 * j
    i, pixels = (
        np.where(is_far[j], i[first], i),
        np.where(is_far[j, None], seen.args[0][first], seen.args[0]),
    )
    seen = replace(seen, variables=[("pose", i), ("lens", i), ("point", j)], args=(pixels,))
    graph, costs = replace(graph, factors=[seen]), []
    best = factorgraph.solve(graph, on_progress=lambda x: costs.append(float(x.cost)))
    found = factorgraph.solve(graph, tolerance=1e-6)
    assert found.converged
    assert found.steps <= np.argmax(np.array(costs) < best.cost * (1 + 1e-6)) + 4
    close(found.cost, best.cost, 0, 1e-5)
