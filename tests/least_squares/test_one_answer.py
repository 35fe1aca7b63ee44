"""With x64 off, no transformation changes an optimum, a derivative or the answer to bad input."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import factorgraph, optim, posegraph, se2, so2
from jaxrot.factorgraph import Factor, FactorGraph
from tests.helpers import assert_portable, close, finite_differences
from tests.least_squares.test_convergence import SOLVERS

pytestmark = pytest.mark.filterwarnings("ignore:Rounding the optimum")


def walk(seed, step=1.0, stiffness=1.0, unit=1.0, count=1000, closures=41):
    """In float32. Every seventh edge is `stiffness` times as stiff."""
    rng, k = np.random.default_rng(seed), np.arange(count)
    moves = np.float64(se2.exp(np.c_[np.full(count, step), 0 * k, rng.normal(0, 0.2, count)]))
    poses = [np.eye(3)]
    for move in moves:
        poses.append(poses[-1] @ move)
    poses, edges = np.array(poses), np.r_[np.c_[k, k + 1], rng.integers(0, count, (closures, 2))]
    precisions = np.tile([100.0, 100, 1e4], (len(edges), 1))
    precisions[::7] *= stiffness
    noise = np.float64(se2.exp(rng.normal(size=precisions.shape) / np.sqrt(precisions)))
    Z = np.linalg.inv(poses[edges[:, 0]]) @ poses[edges[:, 1]] @ noise
    poses[:, :2, 2] *= unit
    Z[:, :2, 2] *= unit
    information = (precisions / [unit**2, unit**2, 1])[:, None] * np.eye(3)
    return posegraph.PoseGraph(np.float32(poses), edges, np.float32(Z), np.float32(information))


def last_x(measurements, graph, plan="auto", **options):
    found = posegraph.solve(
        replace(graph, measurements=measurements), linear_solver=plan, **options
    )
    return found.params[-1, 0, 2], found.converged


def agree(a, b, tolerance=1e-4):
    close(a, b, tolerance * np.abs(b).max())


WALKS = {
    "long levers": {"step": 30},
    "stiffness 1e4": {"stiffness": 1e4},
    "stiffness 1e6": {"stiffness": 1e6},
    "tiny units": {"unit": 1e-12},
    "huge units": {"unit": 1e12},
}
with_slope = jax.value_and_grad(last_x, has_aux=True)
jitted_with_slope = jax.jit(with_slope)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", WALKS)
def test_a_jitted_gradient_with_a_plan_is_the_eager_one_which_differences_confirm(kind, rng):
    for seed in range(2):
        graph = walk(seed, **WALKS[kind])
        Z, plan = graph.measurements, posegraph.analyse(graph)
        (x, converged), slope = jitted_with_slope(Z, graph, plan)
        eager = with_slope(Z, graph)
        assert converged
        agree(x, eager[0][0])
        for part in np.s_[:, :2, :2], np.s_[:, :2, 2]:
            agree(slope[part], eager[1][part])

        change = np.zeros(Z.shape)
        change[:, :2, 2] = WALKS[kind].get("unit", 1) * rng.normal(size=(len(Z), 2))
        with jax.enable_x64(True):
            ahead, behind = (
                float(last_x(Z + h * change, graph, tolerance=1e-20)[0]) for h in (1e-4, -1e-4)
            )
        terms = np.float64(slope) * change
        close(terms.sum(), (ahead - behind) / 2e-4, 1e-5 * np.linalg.norm(terms))


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_long_levers_and_stiff_edges_at_once(unit, rng):
    """Freshly rounded residuals would put false forces on the stiff edges."""
    for seed in range(2):
        graph = walk(seed, step=30, stiffness=1e6, unit=unit)
        Z, in_metres = graph.measurements, np.array([1, 1, unit]) / unit
        slope = jitted_with_slope(Z, graph, posegraph.analyse(graph))[1]
        agree(slope[:, :2] * in_metres, with_slope(Z, graph)[1][:, :2] * in_metres, 1e-5)

        change = np.zeros(Z.shape)
        change[:, :2, :2] = rng.normal(size=(len(Z), 1, 1)) * Z[:, :2, :2] @ [[0, -1], [1, 0]]
        with jax.enable_x64(True):
            ahead, behind = (
                float(last_x(Z + h * change, graph, tolerance=1e-20)[0]) for h in (1e-4, -1e-4)
            )
        terms = np.float64(slope) * change
        close(terms.sum(), (ahead - behind) / 2e-4, 1e-5 * np.linalg.norm(terms))


def polynomial(p, t, y):
    return p[0] * t**2 + p[1] * t + p[2] - y


def curvature_by(solver, y, t):
    if solver == "least_squares":
        return optim.least_squares(polynomial, np.zeros(3), None, (t, y)).params[0]
    factor = Factor(polynomial, [("p", 0)], (t, y))
    graph = FactorGraph({"p": np.zeros((1, 3))}, {"p": None}, [factor])
    return factorgraph.solve(graph).params["p"][0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["least_squares", "factorgraph"])
def test_uncentred_regressors_in_any_units(solver, rng):
    both = jax.value_and_grad(partial(curvature_by, solver))
    first, unit = np.array([(200, 1), (2000.5, 1), (2e4, 1), (200, 1e-12), (200, 1e12)]).T
    T = np.float32(first[:, None] + np.arange(25))
    Y = np.float32(unit[:, None] * rng.normal(size=T.shape))
    # The slope of the leading coefficient, by Gram's discrete orthogonal polynomial.
    slope = (np.arange(25) - 12.0) ** 2 - 52
    slope /= slope @ slope
    close(slope[0], 1.7094e-3, 1e-7)
    each = jax.tree.map(lambda *x: np.stack(x), *map(both, Y, T))
    for values, slopes in each, jax.jit(jax.vmap(both))(Y, T):
        close(values, np.float64(Y) @ slope, 0, 1e-4)
        agree(slopes, slope)


SMALL = walk(0, step=30, stiffness=1e4, count=60, closures=6)
SHIFT = np.float32(
    SMALL.measurements @ se2.hat(np.sin(np.arange(198.0)).reshape(66, 3) / [1, 1, 99])
)


def shifted(s):
    """At s = 0, float32 rounds nothing."""
    return SMALL.measurements + s * SHIFT


def by_posegraph(s):
    """The headings alone, whose high derivatives are quick to compile."""
    turns = so2.plus(SMALL.measurements[:, :2, :2], jnp.sin(s + np.arange(66.0))[:, None] / 20)
    graph = posegraph.PoseGraph(
        SMALL.poses[:, :2, :2].astype(s.dtype),
        SMALL.edges,
        turns,
        SMALL.information[:, 2:, 2:],
        group=so2,
    )
    return posegraph.solve(graph, init=None).params[-1, 0, 1]


def by_covariance(s):
    edges = factorgraph.between(se2, "T", SMALL.edges, shifted(s), SMALL.information)
    graph = FactorGraph(
        {"T": SMALL.poses.astype(s.dtype)}, {"T": se2}, [edges], {"T": np.arange(61) == 0}
    )
    return factorgraph.covariance(graph, "T", 60)[0, 0]


def by_least_squares(s):
    t = np.arange(200, 225, dtype=np.float32)

    def residual(p, s):
        return (
            p[0] * jnp.exp(p[1] * t / 100)
            + p[2]
            - np.sqrt(t) * (1 + jnp.sin(s * t / 200 + t) / 100)
            - t**2 / 900
        )

    return optim.least_squares(
        residual, np.array([10, 1, 0], s.dtype), None, (s,), max_steps=500
    ).params[1]


def forwards(f):
    """Of a function that gives a tuple, that tuple with the derivative of its last entry."""

    def both(s):
        values, slopes = jax.jvp(f, (s,), (jnp.ones_like(s),))
        return *values, slopes[-1]

    return both


def backwards(f):
    def both(s):
        slope, values = jax.grad(lambda s: ((y := f(s))[-1], y), has_aux=True)(s)
        return *values, slope

    return both


def in_a_batch(f):
    return lambda s: tuple(y[0] for y in jax.vmap(f)(jnp.stack([s, s + 0.01])))


def in_a_scan(f):
    return lambda s: tuple(y[0] for y in jax.lax.map(f, s[None]))


MODES = {  # Each gives the lower orders too, so a traced first derivative needs no case of its own.
    "eager grad": backwards,
    "eager jvp": forwards,
    "jvp of grad of jit of vmap": lambda f: jax.jit(forwards(backwards(jax.jit(in_a_batch(f))))),
    "grad of grad of scan": lambda f: jax.jit(backwards(backwards(in_a_scan(f)))),
    "grad of jvp": lambda f: jax.jit(backwards(forwards(f))),
    "vmap of jvp of jvp": lambda f: jax.jit(in_a_batch(forwards(forwards(f)))),
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("function", [by_least_squares, by_posegraph, by_covariance])
def test_every_mode_and_order_against_differences_in_float64(function, mode):
    with jax.enable_x64(True):
        h = 1e-2
        behind, at, ahead = (float(function(np.float64(s))) for s in (-h, 0, h))
    expected = at, (ahead - behind) / (2 * h), (ahead - 2 * at + behind) / h**2
    found = MODES[mode](lambda s: (function(s),))(jnp.float32(0))
    assert all(y.dtype == np.float32 for y in found)
    close(found, expected[: 2 if "eager" in mode else 3], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["args", "shared"])
def test_a_reverse_second_derivative_through_a_stiff_residual(way):
    """Its two terms are 10⁶ times as large as their sum, so they must be added in float64."""

    def residual(p, a):
        return jnp.stack([1e3 * (p[0] * a - p[1]), p[0] - 1, p[1] - 3])

    def by_solver(a):
        if way == "args":
            return optim.least_squares(residual, np.zeros(2), None, (a,)).params[0]
        factor = Factor(residual, [("p", 0)], shared=(a,))
        graph = FactorGraph({"p": np.zeros((1, 2))}, {"p": None}, [factor])
        return factorgraph.solve(graph).params["p"][0, 0]

    def closed_form(a):
        return 1 + a * (3 - a) / (1e-6 + 1 + a * a)

    found, expected = (jax.jit(jax.grad(jax.grad(f)))(0.7) for f in (by_solver, closed_form))
    close(found, expected, 0, 1e-5)


@pytest.mark.slow
@pytest.mark.versions
def test_it_exports_for_several_platforms_and_any_count_of_residuals(rng):
    slope = jax.grad(partial(curvature_by, "least_squares"))
    t, y = np.arange(200, 225, dtype=np.float32), np.float32(rng.normal(size=25))
    assert_portable(slope, [y, t], library=True)
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), np.float32)
    close(jax.export.export(jax.jit(slope))(spec, spec).call(y, t)[0], 1.7094e-3, 1e-7)


def chain_by(solver, measurements, information, **options):
    """Three planar poses in a ring, or for `least_squares` a fit to the same arrays."""
    edges, start = np.array([[0, 1], [1, 2], [2, 0]]), np.array([np.eye(3)] * 3, measurements.dtype)
    if solver == "posegraph":
        graph = posegraph.PoseGraph(start, edges, measurements, information)
        return posegraph.solve(graph, **options)
    if solver == "factorgraph":
        factor = factorgraph.between(se2, "T", edges, measurements, information)
        graph = FactorGraph({"T": start}, {"T": se2}, [factor], {"T": np.arange(3) == 0})
        found = factorgraph.solve(graph, **options)
        return found._replace(params=found.params["T"])

    def residual(T, Z, information):
        return (jnp.sinh(T / 4) - Z[:, None]) * jnp.sqrt(information.diagonal(0, 1, 2))[
            :, None, None
        ]

    return optim.least_squares(residual, start[1:], None, (measurements, information), **options)


def chain_inputs():
    Z = se2.exp(np.float32([[1, 0, 0.2], [1, 0, -0.3], [-2, 0.1, 0]]))
    return [np.array(Z), np.float32([np.eye(3)] * 3)]


NAMES = {
    "least_squares": (r"`args\[0\]` is not finite", r"`args\[1\]` is not finite"),
    "factorgraph": (r"\[0\].args\[0\]` must be finite.*", r"\[0\].information` must be finite.*"),
    "posegraph": ("`graph.measurements` must be finite.*", "`graph.information` must be finite.*"),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", NAMES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_data_are_refused_by_name_under_an_eager_gradient_too(solver, bad):
    for k, name in enumerate(NAMES[solver]):
        inputs = chain_inputs()
        inputs[k][1, 0, 0] = bad
        for f in lambda f: f, jax.grad:
            with pytest.raises(ValueError, match=rf"{solver}.*{name} at item 1"):
                f(lambda x: chain_by(solver, *x).cost)(inputs)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["least_squares", "posegraph"])
def test_traced_bad_data_make_the_result_and_its_derivative_nan(solver):
    def last(inputs):
        found = chain_by(solver, *inputs)
        return found.params[-1, 0, 2], found

    batch = [np.stack([x] * 3) for x in chain_inputs()]
    batch[0][1, 1, 0, 2] = batch[1][2, 1, 0, 0] = np.nan
    slopes, found = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(batch)
    assert found.converged.tolist() == [True, False, False]
    for x in *slopes, found.params, found.cost:
        assert np.isfinite(x[0]).all()
        assert np.isnan(x[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["least_squares", "posegraph"])
def test_working_in_float32(solver):
    Z, information = chain_inputs()

    def last(Z, **options):
        found = chain_by(solver, Z, information, **options)
        return found.params[-1, 0, 2], found.converged

    single = jax.jit(jax.value_and_grad(partial(last, working_dtype=jnp.float32), has_aux=True))
    lowered = single.lower(Z)
    assert "f64" not in lowered.as_text()
    (x, converged), slope = lowered.compile()(Z)
    assert converged
    with jax.enable_x64(True):
        expected = finite_differences(lambda Z: last(Z)[0], Z)
    close(x, last(Z)[0], 1e-6)
    close(slope[:, :2, 2], expected[:, :2, 2], 1e-5)
    with pytest.raises(ValueError, match="`working_dtype` must be None, float32 or float64"):
        last(Z, working_dtype=jnp.bfloat16)


def valley(x, d):
    return jnp.stack([10 * (x[1] - x[0] ** 2), d - x[0]])


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_that_has_not_converged_has_no_derivative_and_spoils_no_batch(solver):
    def first(d, start):
        found = SOLVERS[solver](valley, start, d, max_steps=8)
        return found.params[0], found.converged

    def loss(d, starts):
        values, converged = jax.vmap(first, (None, 0))(d, starts)
        return jnp.where(converged, values, 0).sum(), converged

    starts = np.float32([[1, 1], [-3, 9], [np.nan, 0]])
    slope, converged = jax.jit(jax.grad(loss, has_aux=True))(1.001, starts)
    assert converged.tolist() == [True, False, False]
    close(slope, 1, 1e-6)
    for mode in jax.grad, jax.jacfwd:
        assert np.isnan(mode(first, has_aux=True)(1.001, starts[1])[0])
    close(jax.grad(lambda d: jnp.where(*first(d, starts[1])[::-1], 0))(1.001), 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_only_what_the_problem_determines_has_a_derivative(solver, run):
    def weighted(d, weights):
        found = SOLVERS[solver](lambda p, d: p[0] + 1000 * p[1] - d, np.zeros(2), d)
        return found.params @ weights

    slope = run(jax.grad(weighted))
    assert np.isnan([slope(3.0, weights) for weights in np.eye(2, dtype=np.float32)]).all()
    close(slope(3.0, np.float32([1, 1000])), 1, 1e-6)
