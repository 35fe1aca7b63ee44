"""The contract for functions that loop over their data or mix its items."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from scipy.spatial.transform import Rotation

from jaxrot import (
    compat,
    curves,
    distributions,
    factorgraph,
    fit,
    grids,
    harmonics,
    imu,
    losses,
    montecarlo,
    optim,
    posegraph,
    sample,
    se2,
    se3,
    so2,
    so3,
)
from tests.helpers import close, cpu_mesh, in_a_local_x64_block, matrices, tiers

KEY = jax.random.key(0)


def solved(x):
    def residual(R, x):
        return so2.apply(R, x[:, :2]) - jnp.sin(x[:, 1:])

    return optim.least_squares(residual, so2.identity(), so2, (x,)).params


def averaged(x):
    return montecarlo.expectation(lambda R: jnp.sum(jnp.sin(x @ R)), KEY, 1001, chunk_size=300).mean


def inferred(x):
    found = montecarlo.posterior(lambda R: jnp.mean(x @ R), KEY, 1001, jnp.trace, chunk_size=300)
    return found.log_evidence + found.mean


DRIVERS = {
    "expectation": averaged,
    "posterior": inferred,
    "least_squares": solved,
    "align_vectors": lambda x: fit.align_vectors(x, jnp.sin(x), x[:, 0] ** 2),
    "align_points": lambda x: fit.align_points(x, jnp.sin(x)).rotation,
    "mean": lambda x: fit.mean(so3.exp(x)),
    "geodesic_mean": lambda x: fit.geodesic_mean(so3.exp(x)),
    "geodesic_median": lambda x: fit.geodesic_median(so3.exp(x)),
    "align_points_robust": lambda x: fit.align_points_robust(x, jnp.sin(x), 0.3).rotation,
    "flow": lambda x: curves.flow(
        so3, lambda t, R: t * x + R[:, 0], so3.exp(x), [0, 0.5], substeps=2
    ),
    "preintegrate": lambda x: (
        imu.preintegrate(np.arange(8) / 4, x, jnp.sin(x), [0, 0.6, 1]).position
    ),
    "frame_aligned": lambda x: losses.frame_aligned(
        se3.exp(x[:, [0, 1, 2] * 2]), x, se3.identity(8), x
    ),
    "bspline": lambda x: curves.bspline(so3, so3.exp(x), 1 + x[:, 0]),
    "piecewise": lambda x: curves.piecewise(so3, np.arange(len(x)), so3.exp(x), 1 + x[:, 0]),
}


def with_gradient(name):
    return jax.value_and_grad(lambda x: jnp.sum(jnp.cos(DRIVERS[name](x) + 1)))


def on_each_device(name, mesh):
    def shard(x):
        return jax.tree.map(lambda y: y[None], with_gradient(name)(x[0]))

    return jax.jit(jax.shard_map(shard, mesh=mesh, in_specs=P("d"), out_specs=P("d")))


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_it_traces_on_several_devices(name, rng):
    """Inside `shard_map`, and on explicitly sharded data with and without a current mesh."""
    mesh = cpu_mesh()
    x, one = (
        jax.device_put(rng.normal(size=shape), NamedSharding(mesh, P("d")))
        for shape in ((4, 8, 3), (8, 3))
    )
    assert on_each_device(name, mesh).eval_shape(x)[1].shape == x.shape
    with jax.set_mesh(mesh):
        assert jax.jit(with_gradient(name)).eval_shape(one)[1].shape == one.shape
    assert jax.eval_shape(DRIVERS[name], one).dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expectation", "mean"])
@pytest.mark.x64
def test_several_devices_change_nothing(name, rng):
    x, mesh = rng.normal(0, 0.5, (4, 8, 3)), cpu_mesh()
    sharding, alone = NamedSharding(mesh, P("d")), jax.jit(with_gradient(name))
    values, gradients = jax.device_get(on_each_device(name, mesh)(jax.device_put(x, sharding)))
    close((values[2], gradients[2]), alone(x[2]), 1e-7)
    with jax.set_mesh(mesh):
        close(alone(jax.device_put(x[2], sharding)), (values[2], gradients[2]), 1e-7)


def in_a_ring(x):
    edges = np.c_[np.arange(8), np.roll(np.arange(8), 1)]
    graph = posegraph.PoseGraph(se2.identity(8), edges, se2.exp(x), np.tile(np.eye(3), (8, 1, 1)))
    return posegraph.solve(graph, linear_solver="cg", loss="truncated").params


def uncertainty(x):
    priors = factorgraph.prior(so3, "R", [0] * 8, so3.exp(x))
    graph = factorgraph.FactorGraph({"R": so3.identity(1)}, {"R": so3}, [priors])
    return factorgraph.covariance(graph, "R", 0)


def own_sample(p):
    return p.log_prob(p.sample(KEY))


OTHERS = {
    "posegraph": in_a_ring,
    "covariance": uncertainty,
    "isotropic": lambda x: own_sample(distributions.IsotropicGaussian.fit(so3.exp(x))),
    "Fisher": lambda x: own_sample(distributions.MatrixFisher.fit(so3.exp(x))),
    "tangent": lambda x: own_sample(distributions.TangentNormal(np.eye(3), x.T @ x)),
    "mixture": lambda x: own_sample(
        distributions.Mixture(x[:, 0], distributions.TangentNormal(so3.exp(x), np.eye(3)))
    ),
    "noise": lambda x: curves.flow(se2, lambda *_: x, se2.exp(x), [0, 1], diffusion=0.1, key=KEY),
    "search": lambda x: grids.search(lambda R: jnp.sum(R * x[:3]), start_level=0, end_level=1)[1],
    "check": lambda x: so3.check(so3.exp(x)),
    "compat": lambda x: compat.Rotation.from_rotvec(x).mean().as_euler("zyx"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS | OTHERS)
def test_a_gradient_in_a_local_x64_block(name, rng):
    gradient = jax.value_and_grad(lambda x: jnp.sum((DRIVERS | OTHERS)[name](x) ** 2))
    lowered = in_a_local_x64_block(gradient, rng.normal(0, 0.5, (8, 3)))
    assert [y.dtype for y in lowered.out_info] == [np.float64] * 2


@pytest.mark.slow
@pytest.mark.versions
def test_a_local_x64_block_gives_float64s_digits_and_draws(rng):
    def program(v):
        drawn = jax.vmap(sample.uniform)(jax.random.split(KEY))
        return so3.exp(v), drawn, so3.reduce(drawn, right=so3.exp(v))

    v = rng.normal(size=(8, 3))
    found = jax.device_get(in_a_local_x64_block(program, v).compile()())
    close(found[0], matrices(v), 1e-15)
    close(found[2].right_index, np.einsum("aij,bji->ab", found[1], found[0]).argmax(axis=1), 0)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.split(KEY)[1], 3)
        a, b, c = (float(jax.random.uniform(key)) for key in keys)
    q = np.sqrt([a, a, 1 - a, 1 - a]) * np.sin(2 * np.pi * np.array([b, b + 0.25, c, c + 0.25]))
    close(found[1][1], Rotation.from_quat(q, scalar_first=True).as_matrix(), 1e-14)


@pytest.mark.parametrize("current", [False, True])
@pytest.mark.slow
@pytest.mark.x64
def test_gradient_steps_through_an_expectation_on_a_mesh(current):
    def slope(w, mesh):
        def mean(w):
            return montecarlo.expectation(
                lambda R: jnp.trace(R * w) ** 2, KEY, 1001, mesh=mesh
            ).mean

        return jax.grad(mean)(w)

    mesh = cpu_mesh()
    rate = 2 * float(montecarlo.expectation(lambda R: jnp.trace(R) ** 2, KEY, 1001).mean)
    with jax.set_mesh(mesh) if current else contextlib.nullcontext():

        def step(w):
            return w - 0.1 * slope(w, mesh)

        close(step(jax.jit(step)(1.0)), (1 - 0.1 * rate) ** 2, 1e-14)


@pytest.mark.versions
@pytest.mark.parametrize(
    "name", tiers(["expectation", "posterior", "least_squares"], ["expectation"])
)
@pytest.mark.x64
def test_a_repeated_eager_call_compiles_nothing_and_sees_new_arrays(name, rng, compilations):
    x, y = rng.normal(0, 0.5, (2, 8, 3))
    before, expected = (np.asarray(DRIVERS[name](z)) for z in (x, y))
    assert (before != expected).all()
    compilations.clear()
    x[:] = y
    close(DRIVERS[name](x), expected, 0)
    assert compilations == []


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"quasi": True},
        lambda: {"sampler": distributions.MatrixFisher(np.eye(3)).sample},
        lambda: {"sampler": distributions.IsotropicGaussian(np.eye(3), 0.5).sample},
        lambda: {"sampler": distributions.TangentNormal(np.eye(3), np.eye(3)).sample},
    ],
    ids=["quasi", "Fisher", "isotropic", "tangent"],
)
@pytest.mark.slow
def test_a_repeated_expectation_compiles_nothing(options, compilations):
    for _ in range(2):
        compilations.clear()
        montecarlo.expectation(lambda R: harmonics.wigner_d(1, R @ R), KEY, 100, **options())
    assert compilations == []


def test_a_repeated_search_compiles_nothing(compilations):
    for _ in range(2):
        compilations.clear()
        grids.search(lambda R: jnp.trace(R), start_level=0, end_level=1)
    assert compilations == []
