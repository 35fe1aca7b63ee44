"""A residual means inside a solve what it means outside, and a solve leaves no trace."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrot import distributions, factorgraph, montecarlo, optim, posegraph, sample, so3
from jaxrot.factorgraph import Factor, FactorGraph
from tests.helpers import close, cpu_mesh, tiers
from tests.least_squares.test_convergence import SOLVERS, both_solvers, eager_and_traced

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore:Rounding the optimum")]
KEY = jax.random.key(7)


def jitted_helper(A):
    return jax.jit(lambda x: jnp.sinh(x) + A)


def scan(A):
    return lambda x: lax.scan(lambda y, a: (y + a * jnp.tanh(y) / 4 + A, None), x, A)[0]


def table(A):
    knots, heights = np.linspace(-2, 2, 9), np.sinh(np.linspace(-2, 2, 9))
    return lambda x: (
        jnp.interp(x, knots, heights)
        + jnp.asarray(heights)[jnp.searchsorted(knots, A)]
        + x[jnp.nonzero(A > 0.15, size=1)[0]] / 4
    )


def custom_jvp(A):
    f = jax.custom_jvp(lambda x: jnp.exp(A * x))
    f.defjvp(lambda x, dx: (f(*x), jax.jit(lambda y: A * y)(f(*x) * dx[0])))
    return f


def custom_vjp(A):
    f = jax.custom_vjp(lambda x: jnp.exp(A * x))
    f.defvjp(lambda x: (f(x), f(x)), jax.jit(lambda y, cotangent: (A * y * cotangent,)))
    return f


def sampler(A):
    def f(x):
        drawn = sample.uniform(KEY)[0] + distributions.IsotropicGaussian(np.eye(3), 0.3).sample(KEY)
        mean = montecarlo.expectation(lambda R: R[1], KEY, 64).mean
        return x * (1 + jax.random.uniform(KEY, (3,), x.dtype)) + drawn[0] + mean + A

    return f


def control_flow(A):
    def f(x):
        y = lax.cond(A[0] > 0, lambda x: x + A, jnp.negative, jax.checkpoint(jnp.sinh)(x))
        y = jnp.linalg.solve(jnp.diag(2 + A + x**2), y).at[0].mul(2).at[1].add(x[0])
        return lax.fori_loop(0, 2, lambda k, y: y + jnp.exp(1j * x).imag * k, y)

    return f


def nested(A):
    inner = jax.checkpoint(lambda x: table(A)(x) + custom_jvp(A)(x) + so3.log(so3.exp(x)))
    return lambda x: lax.map(inner, x[None])[0]


def network(A):
    from flax import nnx

    first, second = (nnx.Linear(*shape, rngs=nnx.Rngs(0)) for shape in ((3, 8), (8, 3)))
    return lambda x: 3 * x + second(nnx.relu(first(x + A)))


KINDS = {f.__name__: f for f in (jitted_helper, scan, table, custom_jvp, custom_vjp, sampler)}
KINDS |= {"control_flow": control_flow, "nested": nested, "network": network}
NEEDS = {"network": [pytest.mark.needs("flax.nnx")]}


@pytest.mark.parametrize(
    ("kind", "solver", "is_traced"),
    [
        pytest.param(kind, solver, is_traced, marks=[*NEEDS.get(kind, []), *slow])
        for kind in KINDS
        for solver, is_traced in (("least_squares", True), ("factorgraph", False))
        for slow in [[pytest.mark.slow] * (is_traced or kind not in ("scan", "custom_jvp"))]
    ],
)
def test_a_function_is_inverted_and_left_as_it_was(kind, solver, is_traced):
    """Two copies of it: one runs before the solve, and the solve is the other's first use."""
    A, B, x = np.array([0.1, 0.2, 0.3]), np.array([0.1, 0.2, 0.3]), np.float32([0.3, -0.2, 0.6])
    used, fresh = KINDS[kind](A), KINDS[kind](B)
    y, J = used(x), jax.jacrev(used)(x)

    def inverse(f, y):
        return SOLVERS[solver](lambda x, y: f(x) - y, np.full(3, 0.1, np.float32), y).params

    for f, array in (fresh, B), (used, A):
        both = jax.jacrev(lambda y, f=f: (inverse(f, y),) * 2, has_aux=True)
        slopes, found = jax.jit(both)(y) if is_traced else (None, inverse(f, y))
        close(found, x, 2e-6)
        if slopes is None:
            slopes = jax.grad(lambda y, f=f: inverse(f, y)[0])(y)[None]
        close(slopes, np.linalg.inv(J)[: len(slopes)], 1e-5)
        close((f(x), jax.jacrev(f)(x)), (y, J), 0)
        assert jnp.asarray(array).dtype == (x + jnp.asarray(array)).dtype == f(x).dtype == x.dtype


@pytest.mark.slow
@both_solvers
def test_an_array_keeps_its_digits_in_args_and_is_rounded_if_closed_over_whatever_ran(solve):
    A = 5_400_000 + np.array([0.1, 0.2])
    live = jax.jit(lambda x: x + A)
    for _ in range(2):
        close(solve(lambda x, A: x + 5_400_000 - A, np.zeros(2), A).params, [0.1, 0.2], 1e-8)
        close(solve(lambda x: x + 5_400_000 - A, np.zeros(2)).params, 0, 0)
        assert live(0.0).dtype == np.float32


@pytest.mark.slow
@both_solvers
def test_a_residual_may_look_at_the_values_of_its_arguments(solve):
    def residual(x, far, weights, scale, origin, name):
        assert name == "mine"
        return np.sqrt(weights) * (x + origin - far) * (scale if scale > 0 else 1)

    arguments = 5e6 + np.array([0.1, 0.2]), np.array([1.0, 4]), 2.0, 5e6 + 0.05, "mine"
    close(solve(residual, np.zeros(2), *arguments).params, [0.05, 0.15], 1e-8)


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("dtype_of_data", [np.float32, float])
def test_comparisons_with_its_own_numbers_come_out_as_they_do_outside(solve, dtype_of_data):
    t = np.array([0.1, 0.3, 0.7, -999.9], dtype_of_data)
    knots = np.array([0.1, 0.3, 0.7])

    def counts(t):
        return jnp.searchsorted(knots, t, "right") + 10 * (t == -999.9) + 100 * (t < 0.3)

    close(solve(lambda x, t: x - counts(t), np.zeros(4), t).params, [101, 2, 3, 110], 0)


def difference(x, a, b):
    return x - (a - b)


@pytest.mark.parametrize("way", tiers(["shared", "items", "least_squares"], ["items"]))
def test_big_endian_arguments_and_long_integers(way):
    clock = 1_700_000_000_000
    for a, b in (">f8", ">f4"), (">i4", ">i2"), (">i8", "i8"):
        start = clock if "8" in b else 0
        arrays = np.array([start + 5], a), np.array([start + 2], b)
        if way == "least_squares":
            found = optim.least_squares(difference, np.zeros(1, ">f8"), None, arrays).params
        else:
            factor = Factor(difference, [("x", 0)], **{"args" if way == "items" else way: arrays})
            found = factorgraph.solve(
                FactorGraph({"x": np.zeros(1, ">f8")}, {"x": None}, [factor])
            ).params
        close(jax.tree.leaves(found)[0], 3, 0)


@pytest.mark.slow
@both_solvers
@eager_and_traced
def test_a_while_loop_is_solved_and_named_if_differentiated(solve, run):
    def residual(x, y):
        return (
            lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, x[0] + x[1]))[1]
            - y
        )

    def total(y):
        return solve(residual, np.zeros(2), y).params.sum()

    close(run(total)(4.0), 0.5, 1e-7)
    with pytest.raises(ValueError, match=r"derivative of an optimum.*`while_loop`.*`lax.scan`"):
        run(jax.grad(total))(4.0)


@pytest.mark.slow
@both_solvers
def test_a_rule_may_close_over_an_argument_and_a_callback_may_return_float64(solve):
    def residual(x, a):
        f = jax.custom_jvp(lambda x: a * x)
        f.defjvp(lambda x, dx: (f(*x), a * dx[0]))
        call = partial(jax.pure_callback, np.float64, np.float32(0), vmap_method="sequential")
        return f(x) - jax.jit(call)(2.0)

    close(solve(residual, np.zeros(1), np.array([4.0])).params, 0.5, 1e-7)


@both_solvers
def test_a_ref_is_named(solve):
    ref = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"reads a `jax.Ref`"):
        solve(lambda x: x - ref[...], np.zeros(2))


@pytest.mark.slow
def test_a_solve_inside_a_residual():
    def root(a):
        return optim.least_squares(lambda x, a: x * x - a, 1.0, None, (a,)).params

    close(optim.least_squares(lambda a: root(a) - 1.5, 1.0, None).params, 2.25, 1e-6)


class Above(NamedTuple):
    gap: float

    def __call__(self, x):
        return x - self.gap


class Below(NamedTuple):
    gap: float

    def __call__(self, x):
        return x + self.gap


def test_named_tuples_of_two_classes_are_two_residuals():
    factors = [Factor(Above(1.0), [("x", 0)]), Factor(Below(1.0), [("x", 1)])]
    graph = FactorGraph({"x": np.array([3.0, 3.0])}, {"x": None}, factors)
    close(factorgraph.errors(graph), [[4], [16]], 0)
    close(jax.jit(factorgraph.cost)(graph), 10, 0)
    swapped = [Factor(Below(1.0), [("x", 0)]), Factor(Below(1.0), [("x", 1)])]
    close(jax.jit(factorgraph.cost)(FactorGraph(graph.params, graph.groups, swapped)), 16, 0)


def on_a_chain(kind, w, y):
    """A number from one example's data y (3,), and weights w (3,) that all examples share."""
    edges = np.array([[0, 1], [1, 2], [0, 2]])
    if kind == "least_squares":
        found = optim.least_squares(
            lambda x, y, a: w * x - a * y, np.zeros(1), None, (y, w[0]),
            loss=("cauchy", 9 * w[1]), bounds=(-9 * w[2], None),
        )  # fmt: skip
        return found.params[0]
    if kind == "posegraph":
        Z, information = so3.about_z(y / 9), w[:, None, None] * np.eye(3, dtype=np.float32)
        graph = posegraph.PoseGraph(so3.identity(3), edges, Z, information, group=so3)
        return posegraph.solve(graph, init=None).params[2, 0, 1]
    factors = [
        factorgraph.between(None, "x", edges, y, w[:, None, None]),
        Factor(lambda x, a, b: w[1] * x * a - b, [("x", 0)], (y[:1],), (w[2],)),
    ]
    graph = FactorGraph({"x": np.zeros(3, np.float32)}, {"x": None}, factors)
    if kind == "covariance":
        return factorgraph.covariance(graph, "x", 2)[0, 0]
    graph = factorgraph.marginalise(graph, {"x": 0}) if kind == "marginalise" else graph
    return factorgraph.solve(graph).params["x"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["least_squares", "factorgraph", "posegraph", "covariance", "marginalise"]
)
def test_data_parallel_training_gives_the_gradient_of_vmap(kind, rng):
    w, Y = np.float32([1, 2, 3]), np.float32(rng.uniform(1, 2, (4, 3)))
    mesh = jax.sharding.Mesh(cpu_mesh().devices, ("d",))
    each = jax.vmap(partial(on_a_chain, kind), (None, 0))
    spec = jax.P(mesh.axis_names)
    sharded = jax.shard_map(each, mesh=mesh, in_specs=(jax.P(), spec), out_specs=spec)
    found, expected = (jax.jit(jax.grad(lambda w, f=f: f(w, Y).sum()))(w) for f in (sharded, each))
    assert abs(expected).min() > 1e-5
    close(found, expected, 0, 1e-5)


class Scalings:
    """The positive numbers under multiplication, with a NumPy constant in a jitted helper."""

    def __init__(self):
        self.unit = np.array([2.0])
        self.exp = jax.jit(lambda v: jnp.exp(v * self.unit))
        self.log = jax.jit(lambda g: jnp.log(g) / self.unit)

    def identity(self, shape=(), dtype=None):
        return jnp.ones((*shape, 1), dtype)

    compose = apply = staticmethod(jnp.multiply)
    inverse, project = staticmethod(jnp.reciprocal), staticmethod(jnp.abs)
    interpolate = is_valid = check = staticmethod(pytest.fail)  # No solver needs these.

    def plus(self, g, v):
        return g * self.exp(v)

    def minus(self, a, b):
        return self.log(a / b)

    def adjoint(self, g):
        return jnp.ones_like(g)[..., None]


@pytest.mark.slow
@eager_and_traced
@pytest.mark.parametrize("loss", [None, "truncated"])
def test_a_pose_graph_in_the_users_own_group(run, loss):
    group, truth = Scalings(), np.float32([2, 6, 3, 12, 1, 5, 7])[:, None]
    edges = np.array([[1, 0], [1, 2], [3, 2], [3, 4], [4, 0], [5, 6]])
    Z, information = truth[edges[:, 1]] / truth[edges[:, 0]], np.ones((6, 1, 1), np.float32)
    poses = np.float32([2, 1, 1, 1, 1, 5, 1])[:, None]
    graph = posegraph.PoseGraph(poses, edges, Z, information, group=group)
    start = run(partial(posegraph.solve, max_steps=0, loss=loss))(graph)
    close(start.params, truth, 0, 1e-6)
    if loss is None:
        # The ring's misclosure is shared between its five edges.
        spoiled = posegraph.PoseGraph(
            poses, edges, Z * np.r_[[[32.0]], [[1]] * 5], information, group=group
        )
        close(run(posegraph.solve)(spoiled).params[1], 6 / 16, 0, 1e-6)
        close(factorgraph.covariance(graph, "pose", [0, 1, 6]).ravel(), [0, 0.8, 1], 1e-6)
        close(optim.least_squares(lambda g: g - 3, np.ones(1), group).params, 3, 1e-6)
    assert jnp.asarray(group.unit).dtype == group.exp(0.0).dtype == np.float32
