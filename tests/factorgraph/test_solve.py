import contextlib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import optimize

from examples.bundle_adjustment import make_problem
from jaxrot import posegraph, quat, se2, se3, so2, so3
from jaxrot.factorgraph import (
    Factor,
    FactorGraph,
    Solution,
    between,
    cost,
    covariance,
    prior,
    solve,
)
from tests.helpers import close, cpu_mesh, finite_differences, in_two_processes


def sighting(pose, point, seen, stretch):
    return stretch * se2.apply(se2.inverse(pose), point) - seen


def calibrated(pose, point, gain, seen, known):
    return sighting(pose, point, seen, known * gain)


def landmarks(poses=5, points=9, seed=0):
    """Odometry, sightings with one calibration for all, a prior and a fixed pose."""
    rng = np.random.default_rng(seed)
    T, X = se2.exp(rng.normal(size=(poses, 3))), 3 * rng.normal(size=(points, 2))
    k, i, j = np.arange(poses), rng.integers(0, poses, 3 * points), np.arange(3 * points) % points
    edges = np.c_[k[:-1], k[1:]]
    odometry = se2.plus(se2.compose(se2.inverse(T[:-1]), T[1:]), rng.normal(0, 0.1, (poses - 1, 3)))
    seen = sighting(T[i], X[j], rng.normal(0, 0.1, (len(i), 2)), 1.1)
    factors = [
        between(se2, "pose", edges, odometry, np.diag([4.0, 5, 9])),
        Factor(
            calibrated,
            [("pose", i), ("point", j), ("gain", 0)],
            (seen,),
            (np.float64(1),),
        ),
        prior(None, "gain", 0, 1.0),
    ]
    params = {
        "pose": se2.plus(T, rng.normal(0, 0.1, (poses, 3))),
        "point": X + 0.3,
        "gain": np.ones(1),
    }
    groups = {"pose": se2, "point": None, "gain": None}
    return jax.device_get(FactorGraph(params, groups, factors, {"pose": k == 0}))


def ring():
    k = np.arange(9)
    edges = between(None, "x", np.c_[k, np.roll(k, 1)], np.cos(k) + 1)
    return FactorGraph({"x": np.zeros(9)}, {"x": None}, [edges], {"x": k == 0})


def dense(graph, params):
    """The whitened residuals of `landmarks` at a flat step from `params`, written out plainly."""
    (odometry, sightings, _), count = graph.factors, len(params["pose"]) - 1
    (_, i), (_, j), _ = sightings.variables

    def residuals(v):
        T = se2.plus(params["pose"], jnp.r_[0, 0, 0, v[: 3 * count]].reshape(-1, 3))
        X, gain = params["point"] + v[3 * count : -1].reshape(-1, 2), params["gain"] + v[-1]
        r = se2.minus(jnp.linalg.solve(T[:-1], T[1:]), odometry.args[0]) * np.sqrt([4, 5, 9])
        return jnp.r_[r.ravel(), sighting(T[i], X[j], sightings.args[0], gain).ravel(), gain - 1]

    return jax.jit(residuals), np.zeros(3 * count + params["point"].size + 1)


@pytest.mark.parametrize("points", [3, 9], ids=["points as nodes", "points eliminated"])
@pytest.mark.x64
def test_against_scipy(points):
    graph, reports = landmarks(points=points), []
    found = solve(graph, on_progress=reports.append)
    residuals, zero = dense(graph, graph.params)
    close(cost(graph), np.sum(residuals(zero) ** 2) / 2, 1e-12)
    assert found.converged
    close(found.cost, optimize.least_squares(residuals, zero, ftol=1e-14).cost, 0, 1e-8)
    close(found.params["pose"][0], graph.params["pose"][0], 0)
    assert [int(x.steps) for x in reports] == list(range(1, found.steps + 1))
    close(reports[-1].params, found.params, 0)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.x64
def test_covariances_against_a_dense_inverse(traced):
    graph = landmarks()
    residuals, zero = dense(graph, graph.params)
    J = finite_differences(residuals, zero)
    C = np.linalg.inv(J.T @ J)

    def blocks(params, fixed):
        given = replace(graph, params=params, fixed=fixed)
        return covariance(given, "pose", [2, 0]), covariance(given, "point", 8)

    blocks = jax.jit(blocks) if traced else blocks
    close(
        blocks(graph.params, graph.fixed),
        (np.stack([C[3:6, 3:6], np.zeros((3, 3))]), C[-3:-1, -3:-1]),
        1e-7,
    )
    loose = {"pose": np.zeros(5, bool)}
    if traced:
        assert np.isnan(blocks(graph.params, loose)[1]).all()
    else:
        with pytest.raises(ValueError, match=r"factorgraph.covariance: .*free gauge"):
            blocks(graph.params, loose)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pose", "variances"),
    [
        ("intel", 1727, [3.557261, 3.362830, 0.391048]),
        ("smallGrid3D", 124, [0.271133, 0.285594, 0.037836, 0.023634, 0.017404, 0.017462]),
    ],
)
@pytest.mark.x64
def test_gtsams_covariances(name, pose, variances, data):
    graph = posegraph.read_g2o(data / f"{name}.g2o", convention="gtsam")
    group, poses = se2 if name == "intel" else se3, posegraph.solve(graph).params
    edges = between(group, "T", graph.edges, graph.measurements, graph.information)
    loose = FactorGraph({"T": poses}, {"T": group}, [edges])
    held = replace(loose, fixed={"T": np.arange(len(poses)) == 0})
    close(np.diag(covariance(held, "T", pose)), variances, 1e-6, 2e-5)
    close(covariance(replace(graph, poses=poses), "pose", pose), covariance(held, "T", pose), 1e-12)
    with pytest.raises(ValueError, match="free gauge"):
        covariance(loose, "T", pose)
    found = solve(replace(loose, params={"T": graph.poses}))
    assert isinstance(found, Solution)
    assert found.converged
    close(found.cost, cost(held), 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "group", [None, so2, so3, quat, se2, se3], ids=lambda group: getattr(group, "__name__", "None")
)
@pytest.mark.x64
def test_closed_form_jacobians_are_those_of_autodiff(group, rng):
    size = {so2: 1, se3: 6}.get(group, 3)
    lift = np.asarray if group is None else group.exp
    g, Z = (lift(rng.normal(0, 0.4, (count, size))) for count in (3, 4))
    root = np.eye(size) + 0.2 * rng.normal(size=(3, size, size))
    closed = [
        between(group, "g", [[0, 1], [2, 1], [0, 2]], Z[:3], root @ root.mT, "cauchy"),
        prior(group, "g", 1, Z[3]),
    ]
    automatic = [replace(f, residual=lambda *x, f=f: f.residual(*x)) for f in closed]
    a, b = (solve(FactorGraph({"g": g}, {"g": group}, f), max_steps=2) for f in (closed, automatic))
    assert a.cost < 0.9 * cost(FactorGraph({"g": g}, {"g": group}, closed))
    close(a, b, 1e-11)


@pytest.mark.slow
def test_bundle_adjustment_with_its_free_gauge():
    graph = make_problem(cameras=12, points=300)
    graph = replace(graph, params={k: np.float32(x) for k, x in graph.params.items()})
    direct, iterative = (solve(graph, linear_solver=name) for name in ("direct", "cg"))
    traced = jax.jit(lambda x: solve(replace(graph, params=x)))(graph.params)
    freedom = 2 * 1500 - 9 * 12 - 3 * 300 + 7
    close(2 * direct.cost / 0.5**2, freedom, 4 * (2 * freedom) ** 0.5)
    for found in direct, iterative, traced:
        assert found.converged
        close(found.cost, direct.cost, 0, 1e-4)


@pytest.mark.slow
@pytest.mark.x64
def test_derivatives_against_finite_differences_with_no_callback(rng):
    graph = landmarks()
    odometry, sightings, gain = graph.factors

    def outcome(x):
        factors = [
            replace(odometry, information=x["information"]),
            replace(sightings, args=(x["args"],), shared=(x["shared"],), loss=("cauchy", 0.5)),
            gain,
        ]
        params = graph.params | {"pose": se2.plus(graph.params["pose"], x["fixed"])}
        found = solve(replace(graph, params=params, factors=factors))
        return jnp.sum(jnp.sin(found.params["point"])) + found.cost

    x = {
        "information": odometry.information,
        "args": sightings.args[0],
        "shared": np.float64(1),
        "fixed": np.zeros(3),
    }
    exported = jax.export.export(jax.jit(jax.grad(outcome)), platforms=["cpu", "cuda"])(x)
    assert "callback" not in exported.mlir_module().split("#loc")[0]
    gradient = exported.call(x)
    for name in x:
        step = rng.normal(size=x[name].shape)
        ahead, behind = (outcome(x | {name: x[name] + h * step}) for h in (1e-4, -1e-4))
        close(np.sum(gradient[name] * step), (ahead - behind) / 2e-4, 0, 1e-3)


@pytest.mark.slow
def test_a_batch_of_graphs_with_traced_indices():
    good, stray = landmarks(seed=1), landmarks()
    stray.factors[1].variables[1][1][4] = 9
    found = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *x: np.stack(x), good, stray))
    assert found.converged.tolist() == [True, False]
    close(jax.tree.map(lambda x: x[0], found.params), solve(good).params, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["eager", "current mesh", "shard_map"])
def test_devices_change_nothing(how):
    if how == "current mesh" and jax.__version_info__ == (0, 10, 0):
        pytest.skip("JAX 0.10.0 cannot map a `where` over an explicit axis")
    graph, mesh = ring() if how == "shard_map" else landmarks(), cpu_mesh()

    def run(params):
        return solve(
            replace(graph, params=params), mesh=None if how == "shard_map" else mesh
        ).params

    if how == "shard_map":
        spec = PartitionSpec("d")
        copies = jax.device_put(
            jax.tree.map(lambda x: np.concatenate([x] * 4), graph.params), NamedSharding(mesh, spec)
        )
        found = jax.device_get(
            jax.jit(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec))(copies)
        )
        found = jax.tree.map(lambda x: x[: len(x) // 4], found)
    else:
        with jax.set_mesh(mesh) if how == "current mesh" else contextlib.nullcontext():
            found = (run if how == "eager" else jax.jit(run))(graph.params)
    close(found, solve(graph).params, 1e-5)


@pytest.mark.slow
def test_two_processes():
    program = """
from dataclasses import replace
from jaxrot import factorgraph
from tests.factorgraph.test_solve import ring
graph, mesh = ring(), jax.make_mesh((4,), ("d",))
run = lambda x: factorgraph.solve(replace(graph, params=x), mesh=mesh).cost
print(json.dumps([float(f(graph.params)) for f in (run, jax.jit(run))]))
"""
    close(np.array(in_two_processes(program)), solve(ring()).cost, 0, 1e-5)


@pytest.mark.versions
def test_a_new_size_compiles_nothing(compilations):
    graphs = landmarks(), landmarks(poses=700, points=900)
    solve(graphs[0]), cost(graphs[0]), covariance(graphs[0], "point", [1])
    compilations.clear()
    assert float(solve(graphs[1]).cost) < float(cost(graphs[1]))
    assert covariance(graphs[1], "point", [1, 2]).shape == (2, 2, 2)
    assert compilations == []


def test_errors_name_the_factor_and_the_item():
    graph = landmarks()
    odometry, sightings, _ = graph.factors
    (pose, (_, j), gain), (seen,) = sightings.variables, sightings.args
    spoiled = np.where(np.arange(27)[:, None] == 7, np.nan, seen)
    for change, message in [
        (
            {"variables": [pose, ("point", j + 1), gain]},
            r"\[1\]` must index the 9 variables, got 9 at item 8",
        ),
        (
            {"variables": [pose, ("point", -1), gain]},
            r"must index the 9 variables, got -1 at item 0",
        ),
        (
            {"variables": [pose, ("tree", j), gain]},
            "must name one of 'gain', 'point', 'pose', got 'tree'",
        ),
        ({"args": (seen[1:],)}, "one leading axis m"),
        ({"args": (spoiled,)}, "must have a finite residual.*at item 7"),
        ({"information": np.eye(3)}, r"information` must have shape \(27, 2, 2\) or \(2, 2\)"),
    ]:
        with pytest.raises(ValueError, match=rf"factorgraph.solve: `graph.factors\[1\].*{message}"):
            solve(replace(graph, factors=[odometry, replace(sightings, **change)]))
    with pytest.raises(ValueError, match=r"`graph.params\['pose'\]` must have shape \(count, 4, 4"):
        solve(replace(graph, groups=graph.groups | {"pose": se3}))
    with pytest.raises(ValueError, match=r"`graph.fixed\['pose'\]` must be a mask"):
        solve(replace(graph, fixed={"pose": np.arange(5)}))


@pytest.mark.versions
@pytest.mark.parametrize("how", ["shared", "shared scalar"])
def test_numpy_constants_keep_their_digits_in_float32_mode(how):
    far = np.full(() if how == "shared scalar" else (1,), 5_400_000.125)
    residual, shared = (lambda x, far: x + far - 5_400_000), (far,)
    factors = [Factor(residual, [("x", 0)], shared=shared)]
    graph = FactorGraph({"x": np.zeros((1, 1), np.float32)}, {"x": None}, factors)
    for _ in range(2):
        close(solve(graph).params["x"], -0.125, 1e-6)
    assert jax.jit(lambda x: x * far)(np.float32(1)).dtype == np.float32
