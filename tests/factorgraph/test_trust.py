"""Input as it really comes, and derivatives that can be believed."""

import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import optim, posegraph, se2, se3, so3
from jaxrot._sparse import linear
from jaxrot.factorgraph import (
    Factor,
    FactorGraph,
    Plan,
    analyse,
    between,
    cost,
    covariance,
    errors,
    prior,
    solve,
)
from tests.factorgraph.test_solve import landmarks
from tests.helpers import close, float32_only
from tests.least_squares.problems import ranges

eager_and_traced = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "traced"])


def of_x(start, *factors, group=None):
    return FactorGraph({"x": np.asarray(start)}, {"x": group}, factors)


@pytest.mark.slow
@pytest.mark.x64
def test_negative_eigenvalues_of_rounding_count_as_zero():
    def fit(information):
        weak = prior(None, "x", 0, np.array([3.0, 3]), 1e-9 * np.eye(2))
        return solve(of_x([[0.0, 0]], weak, prior(None, "x", [0, 0], np.ones((2, 2)), information)))

    information = np.array([np.diag([1.0, 0]), np.diag([1, -1e-8])])
    for found in fit(information), jax.jit(fit)(information):
        assert found.converged
        close(found.params["x"], [[1 + 1e-9, 3]], 1e-9)


def cost_with(information):
    return cost(of_x([[0.3, -2]], prior(None, "x", 0, np.zeros(2), information)))


@pytest.mark.parametrize(
    ("information", "cause"),
    [
        (-np.eye(2), "a negative eigenvalue"),
        ([[0.3, 0.7], [0.7, 0.3]], "a negative eigenvalue"),
        ([[1e4, 0], [0, -1]], "a negative eigenvalue"),
        ([[2, 1], [0, 2]], "triangles that differ"),
    ],
)
def test_information_that_is_none_is_refused(information, cause):
    with pytest.raises(ValueError, match=rf"factors\[0\].information` must .*{cause} at item 0"):
        cost_with(np.float32(information))
    assert np.isnan(jax.jit(cost_with)(np.float32(information)))


@pytest.mark.slow
@eager_and_traced
def test_rounded_information_keeps_its_derivative(run):
    rounded, r = np.float32([[0.333333, 0.666667], [0.666668, 1.33333]]), np.array([0.3, -2])
    value, slope = run(jax.value_and_grad(cost_with))(rounded)
    close((value, slope), ((r @ [1, 2]) ** 2 / 6, np.outer(r, r) / 2), 1e-5)


@pytest.mark.slow
@eager_and_traced
@pytest.mark.x64
def test_items_with_no_information_are_padding(run):
    def outcome(values, gain, weights):
        seen = Factor(
            lambda x, value, gain: x - gain * value,
            [("x", 0)], (values,), (gain,), weights[:, None, None],
        )  # fmt: skip
        unused = prior(None, "x", 0, gain * np.nan, np.zeros((1, 1)))
        found = solve(graph := of_x([5.0], seen, unused))
        return found.params["x"][0], (found.converged, errors(graph))

    inputs = np.array([1, np.nan, 4]), 1.0, np.array([1.0, 0, 0])
    (x, (converged, squares)), slopes = run(jax.value_and_grad(outcome, (0, 2), True))(*inputs)
    assert converged
    close((x, squares), (1, [np.array([16, 0, 0]), 0]), 1e-12)
    close(slopes, (np.array([1, 0, 0]), np.array([0, 0, 3])), 1e-9)


@float32_only
@pytest.mark.slow
@pytest.mark.parametrize("way", ["least_squares", "eager", "traced"])
def test_the_derivative_in_the_scale_of_a_loss(way, dtype, eps, compilations):
    values = np.array([0, 0, 5], dtype)

    def fit(c):
        if way == "least_squares":
            return optim.least_squares(lambda x: x - values, dtype(1), None, loss=("huber", c))[0]
        graph = of_x(np.ones(1, dtype), prior(None, "x", [0, 0, 0], values, loss=("huber", c)))
        return (jax.jit(solve) if way == "traced" else solve)(graph).params["x"][0]

    close(jax.value_and_grad(fit)(jnp.array(1.0)), (0.5, 0.5), 4 * eps**0.75)
    fit(jnp.array(0.7))
    compilations.clear()
    close(fit(np.array(0.8, dtype)), 0.4, 4 * eps**0.75)
    assert way == "traced" or compilations == []


@pytest.mark.slow
@pytest.mark.x64
def test_the_derivative_with_a_robust_loss_and_a_weak_prior(data):
    poses = posegraph.read_g2o(data / "smallGrid3D.g2o", convention="gtsam")
    start = posegraph.solve(poses).params

    def last_x(s, **options):
        Z = se3.plus(poses.measurements, s * np.arange(6) / 6)
        edges = between(se3, "x", poses.edges, Z, poses.information, "huber")
        graph = of_x(start, edges, prior(se3, "x", 0, start[0]), group=se3)
        return solve(graph, **options).params["x"][-1, 0, 3]

    ahead, behind = (last_x(h, tolerance=1e-22, max_steps=300) for h in (1e-5, -1e-5))
    slope = jax.grad(last_x)(0.0)
    close(slope, (ahead - behind) / 2e-5, 0, 1e-5)
    close(slope, -0.12708, 1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_an_eager_gradient_agrees_with_differences_and_a_new_size_compiles_nothing(
    rng, compilations
):
    def pull_back(graph):
        odometry, sightings, gain = graph.factors

        def outcome(x):
            factors = [
                replace(odometry, information=x["information"]),
                replace(
                    sightings, args=(x["args"],), shared=(x["shared"],), loss=("cauchy", x["c"])
                ),
                gain,
            ]
            found = solve(
                replace(graph, params=graph.params | {"gain": x["gain"]}, factors=factors)
            )
            return found.params["point"], found.cost

        x = {"information": odometry.information, "args": sightings.args[0]}
        x |= {"shared": np.float64(1), "c": np.float64(0.5), "gain": np.ones(1)}
        weights = rng.normal(size=graph.params["point"].shape), np.float64(1)
        return outcome, x, weights, jax.vjp(outcome, x)[1](weights)[0]

    def with_fixed_gain(graph):
        return replace(graph, fixed=graph.fixed | {"gain": np.ones(1, bool)})

    small, large = map(with_fixed_gain, (landmarks(), landmarks(poses=200, points=600)))
    outcome, x, weights, gradient = pull_back(small)
    for name in x:
        step = rng.normal(size=x[name].shape)
        ahead, behind = (outcome(x | {name: x[name] + h * step}) for h in (1e-5, -1e-5))
        change = sum(np.sum(w * (a - b)) for w, a, b in zip(weights, ahead, behind, strict=True))
        close(np.sum(gradient[name] * step), change / 2e-5, 0, 1e-6)
    compilations.clear()
    assert np.isfinite(pull_back(large)[3]["args"]).all()
    assert compilations == []


@pytest.mark.slow
@pytest.mark.versions
def test_every_eager_transformation():
    """x² = a and x = 0 balance at x = √(a − ½)."""

    def solution(a):
        factor = Factor(lambda x, a: [x * x - a, x], [("x", 0)], shared=(a,))
        return solve(of_x([2.0], factor)).params["x"][0]

    slopes = [f(solution)(4.5) for f in (jax.grad, jax.jacfwd, jax.jacrev)]
    slopes.append(jax.jit(jax.vjp(solution, 4.5)[1])(1.0)[0])
    close(np.array(slopes), 0.25, 1e-6)
    close(jax.hessian(solution)(4.5), -1 / 32, 1e-6)


@pytest.mark.versions
@pytest.mark.slow
@pytest.mark.x64
def test_two_rules_of_one_name_are_not_confused():
    def slope(factor):
        @jax.custom_jvp
        def scaled(a):
            return a

        scaled.defjvp(lambda a, da: (a[0], factor * da[0]))

        def by_graph(a):
            graph = of_x([0.0], Factor(lambda x, a: x - scaled(a), [("x", 0)], shared=(a,)))
            return solve(graph).params["x"][0]

        def by_least_squares(a):
            return optim.least_squares(lambda x, a: x - scaled(a), 0.0, None, (a,)).params

        return [jax.grad(f)(1.0) for f in (by_graph, by_least_squares, jax.jit(by_graph))]

    close(np.array([slope(2.0), slope(3.0)]), [[2], [3]], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, np.array, int])
@pytest.mark.x64
def test_a_new_number_compiles_nothing(kind, compilations):
    def residual(x, a):
        return x - 1 / a

    for value in 2, 4, 5:
        compilations.clear()
        graph = of_x([0.0], Factor(residual, [("x", 0)], shared=(kind(value),)))
        found = optim.least_squares(residual, 0.0, None, (kind(value),)), solve(graph)
        close(
            [np.asarray(x) for x in (found[0].params, found[1].params["x"])], [1 / value] * 2, 1e-15
        )
    assert compilations == []


def test_a_residual_draws_what_the_user_would():
    def residual(x):
        return x - jax.random.normal(jax.random.key(1), (3,))

    found = solve(of_x(np.zeros((1, 3)), Factor(residual, [("x", 0)])))
    assert found.converged
    close(found.params["x"][0], -residual(0), 1e-6)


@pytest.mark.slow
@eager_and_traced
@pytest.mark.x64
def test_only_what_is_asked_for_has_to_be_determined(run):
    variances = np.array([1.0, 2, 3])
    seen = Factor(lambda T, p: ranges(p, T[:2, 2], 5.0), [("x", 0), ("point", 0)])
    factors = [prior(se2, "x", 0, np.eye(3), np.diag(1 / variances)), seen]
    params = {"x": np.eye(3)[None], "point": np.array([[3.0, 4]])}
    graph = FactorGraph(params, {"x": se2, "point": None}, factors)
    close(run(lambda g: covariance(g, "x", 0))(graph), np.diag(variances), 1e-9)
    if run is jax.jit:
        assert np.isnan(run(lambda g: covariance(g, "point", 0))(graph)).all()
    else:
        with pytest.raises(ValueError, match=r"free gauge.* 'point'\[0\]"):
            covariance(graph, "point", 0)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e2, 1e4, 1e6, 1e8, 1e10, 1e30])
def test_a_weak_prior_gives_its_variance_or_names_the_conditioning(variance):
    k = np.arange(200)
    poses = np.asarray(se2.exp(k[:, None] * np.array([1.0, 0, 0])))
    edges = between(se2, "x", np.c_[k[:-1], k[1:]], np.tile(poses[1], (199, 1, 1)))
    graph = of_x(poses, edges, prior(se2, "x", 0, poses[0], np.eye(3) / variance), group=se2)
    if variance > 1e10:
        with pytest.raises(ValueError, match="condition number"):
            covariance(graph, "x", 0)
    else:
        close(covariance(graph, "x", 0) / variance, np.eye(3), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, "cauchy"])
@pytest.mark.x64
def test_under_a_free_gauge_only_what_ignores_it_has_a_derivative(loss, rng):
    edges, Z = np.array([[0, 1], [1, 2], [2, 0], [0, 2]]), se2.exp(rng.normal(0, 0.3, (4, 3)))

    def outcomes(s, fixed=None):
        measured = between(se2, "x", edges, se2.plus(Z, s * np.arange(3.0)), loss=loss)
        T = solve(replace(of_x(se2.identity(3), measured, group=se2), fixed=fixed)).params["x"]
        return se2.minus(T[1], T[0])[0], T[1, 0, 2]

    (_, pull_back), held = jax.vjp(outcomes, 0.0), {"x": np.arange(3) == 0}
    ahead, behind = (outcomes(h, held)[0] for h in (1e-5, -1e-5))
    close(pull_back((1.0, 0.0))[0], (ahead - behind) / 2e-5, 1e-6)
    assert np.isnan(pull_back((0.0, 1.0))[0])


def loop(count, rng, *more):
    k = np.arange(count)
    edges = between(None, "x", np.c_[k, np.roll(k, 1)], rng.normal(size=(count, 1)))
    return of_x(np.zeros((count, 1)), edges, prior(None, "x", 0, np.zeros(1)), *more)


@pytest.mark.slow
def test_what_conjugate_gradients_gave_up_on_is_nan(rng, monkeypatch):
    monkeypatch.setattr(linear.Damped, "most_iterations", 2)
    graph = loop(2001, rng)

    def both(values):
        given = replace(
            graph, factors=[replace(graph.factors[0], args=(values,)), graph.factors[1]]
        )
        found = solve(given, linear_solver="cg", max_steps=2)
        return found.params["x"][1000, 0], covariance(given, "x", 1000, linear_solver="cg")

    slope, variance = jax.jit(jax.grad(both, has_aux=True))(graph.factors[0].args[0])
    assert np.isnan(slope).all()
    assert np.isnan(variance).all()


@pytest.mark.x64
def test_a_large_variable_costs_only_its_own_size(rng):
    plain = loop(1000, rng)
    large = FactorGraph(
        plain.params | {"y": np.zeros((1, 100))},
        {"x": None, "y": None},
        [*plain.factors, prior(None, "y", 0, np.arange(100.0))],
    )
    solve(large)
    tracemalloc.start()
    found, peak = solve(large), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # A full chunk of its Jacobians would be 41 MB.
    close(
        (found.params["x"], found.params["y"][0]), (solve(plain).params["x"], np.arange(100)), 1e-8
    )
    assert isinstance(analyse(large), Plan)
    assert analyse(large)._capacity <= 4 * analyse(plain)._capacity


def test_rounded_measurements_still_converge(rng):
    edges = rng.integers(0, 6, (20, 2))
    Z = np.round(so3.exp(0.3 * rng.normal(size=(20, 3))), 4)
    graph = of_x(so3.identity(6), between(so3, "x", edges, Z), group=so3)
    assert solve(graph).converged


@pytest.mark.slow
@pytest.mark.x64
def test_errors_are_each_items_square():
    graph = landmarks()
    graph.factors.append(prior(None, "gain", np.zeros(0, int), np.zeros(0)))
    squares = errors(graph)
    assert [x.shape for x in squares] == [(4,), (27,), (1,), (0,)]
    (_, i), (_, j), _ = (sightings := graph.factors[1]).variables
    r = sightings.residual(graph.params["pose"][i], graph.params["point"][j], 1, *sightings.args, 1)
    close(squares[1], np.sum(r**2, axis=1), 1e-12)
    close(jax.jit(errors)(graph), squares, 1e-12)
    close(sum(map(np.sum, squares)) / 2, cost(graph), 1e-12)
