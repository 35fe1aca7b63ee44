"""The graph solvers beside GTSAM and Ceres, in float64, on the public files in $JAXROT_DATA.

Both sides stop at the same tolerance. The peers analyse the graph in every call. jaxrot does so in
the column "new graph", reuses the analysis in "repeated", and is given its plan in "jitted".
"""

import itertools
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import gtsam
import jax
import numpy as np
from jax import grad

from benchmarks.programs import last_position
from benchmarks.timing import (
    cases,
    compiled,
    in_fresh_process,
    print_tables,
    race,
    seconds,
    usually,
    with_means,
)
from jaxrot import factorgraph, io, posegraph, se3
from tests.graphs import torus

TOLERANCE = 1e-9  # jaxrot's default for more than 100 unknowns. GTSAM's is 1e-5.
CERES_TOLERANCE = 1e-6  # Its own default.
PUBLIC = "MIT", "smallGrid3D", "intel", "kitti_05", "parking-garage", "sphere2500"
SMALL_GRAPHS = usually(1000, tiny=2)

jax.config.update("jax_enable_x64", True)


def public(name: str) -> Path:
    return Path(os.environ["JAXROT_DATA"], f"{usually(name, tiny='MIT')}.g2o")


def ever_new(graph: factorgraph.FactorGraph) -> Iterator[factorgraph.FactorGraph]:
    """The same problem again and again, with its items in an order that needs a new analysis."""

    def rolled(by: int) -> factorgraph.FactorGraph:
        return replace(graph, factors=jax.tree.map(lambda x: np.roll(x, by, axis=0), graph.factors))

    return itertools.cycle([rolled(k) for k in range(1, 9)])  # More than are kept.


def gtsam_settings():
    """It stops, as jaxrot does, when a step gains less than this share of the cost."""
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(TOLERANCE)
    settings.setAbsoluteErrorTol(0)
    return settings


def gtsam_solver(path: Path, in_space: bool):
    """From its chordal start in 3D, and from the file's poses in 2D."""
    graph, values = gtsam.readG2o(str(path), in_space)
    prior, first = (
        (gtsam.PriorFactorPose3, values.atPose3)
        if in_space
        else (gtsam.PriorFactorPose2, values.atPose2)
    )
    graph.add(
        prior(0, first(0), gtsam.noiseModel.Diagonal.Variances(np.full(6 if in_space else 3, 1e-6)))
    )

    def solve() -> float:
        start = gtsam.InitializePose3.initialize(graph) if in_space else values
        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, gtsam_settings())
        return graph.error(optimiser.optimize())

    return solve


def with_shared_start(path: Path, folder: Path) -> Path:
    """A copy of a planar graph whose poses are the chordal start. A graph in space as it is."""
    graph = posegraph.read_g2o(path, convention="gtsam")
    if graph.poses.shape[-1] == 4:
        return path
    start = posegraph.solve(graph, max_steps=0).params
    posegraph.write_g2o(folder / path.name, replace(graph, poses=start))
    return folder / path.name


def shorter(graph: posegraph.PoseGraph, by: int) -> posegraph.PoseGraph:
    poses, edges, measurements, information, _ = map(np.asarray, jax.tree.leaves(graph))
    kept = edges.max(axis=1) < len(poses) - by
    return posegraph.PoseGraph(poses[:-by], edges[kept], measurements[kept], information[kept])


def beside_gtsam(path: Path) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    graph = jax.device_put(posegraph.read_g2o(path, convention="gtsam"))
    in_space = graph.poses.shape[-1] == 4
    solve = partial(posegraph.solve, init="chordal" if in_space else None, tolerance=TOLERANCE)
    ours, theirs = partial(solve, graph), gtsam_solver(path, in_space)
    first = seconds(ours)
    others = itertools.cycle([shorter(graph, k) for k in range(1, 9)])  # More than are kept.
    traced = compiled(
        lambda graph, plan: solve(graph, linear_solver=plan), graph, posegraph.analyse(graph)
    )
    contenders = {"new graph": lambda: solve(next(others)), "repeated": ours, "jitted": traced}
    times = race(contenders | {"GTSAM": theirs}, budget=3)
    return {
        "graph": path.stem,
        "GTSAM (s)": times["GTSAM"],
        **{name: times["GTSAM"] / times[name] for name in contenders},
        "first call (s)": first,
        "cost ÷ GTSAM's": float(max(ours().cost, traced().cost)) / theirs(),
    }


def pose_graphs() -> list[dict]:
    """Speed-up over GTSAM. Each graph has a fresh process with no cache.

    In 3D each side works out its own chordal start, and that is timed. GTSAM has none in 2D, so
    there both are given jaxrot's.
    """
    with tempfile.TemporaryDirectory() as folder:
        posegraph.write_g2o(generated := Path(folder, "torus.g2o"), torus(), convention="gtsam")
        files = [
            with_shared_start(x, Path(folder)) for x in cases([*map(public, PUBLIC), generated])
        ]
        table = [in_fresh_process(beside_gtsam, path) for path in files]
    return with_means(table, "new graph", "repeated", "jitted")


def beside_marginals(name: str) -> dict:
    """Both start from a graph that they have not analysed, with its first pose held."""
    graph = io.read_graph(public(name), convention="gtsam")
    (key,), poses = graph.params, np.asarray(posegraph.solve(graph).params)
    graph = replace(graph, params={key: poses}, fixed={key: np.arange(len(poses)) == 0})
    in_space, values = poses.shape[-1] == 4, gtsam.Values()
    for k, T in enumerate(poses):
        values.insert(
            k, gtsam.Pose3(T) if in_space else gtsam.Pose2(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0]))
        )
    theirs = gtsam.readG2o(str(public(name)), in_space)[0]
    held, first = (
        (gtsam.NonlinearEqualityPose3, values.atPose3)
        if in_space
        else (gtsam.NonlinearEqualityPose2, values.atPose2)
    )
    theirs.add(held(0, first(0)))

    def by_gtsam() -> list:
        return list(map(gtsam.Marginals(theirs, values).marginalCovariance, range(len(poses))))

    def by_us(graph):
        return factorgraph.covariance(graph, key, np.arange(len(poses)))

    others = ever_new(graph)
    times = race(
        {
            "new graph": lambda: by_us(next(others)),
            "repeated": partial(by_us, graph),
            "GTSAM": by_gtsam,
        }
    )
    totals = (np.trace(np.asarray(x[-1])) for x in (by_us(graph), by_gtsam()))
    return {
        "graph": name,
        "GTSAM (s)": times["GTSAM"],
        **{way: times["GTSAM"] / times[way] for way in ("new graph", "repeated")},
        "last variance ÷ GTSAM's": np.divide(*totals),
    }


def covariances() -> list[dict]:
    """All the poses' covariances: speed-up over GTSAM's `Marginals`."""
    return with_means(list(map(beside_marginals, cases(PUBLIC))), "new graph", "repeated")


def ceres_solver(graph: factorgraph.FactorGraph):
    """COLMAP's cameras look along +z with y down, and its RADIAL model is BAL's otherwise."""
    import pycolmap  # Only here, for it takes over the signals of a worker process.

    (seen,), flip = graph.factors, np.diag([1, -1, -1])
    i, _, j = (index for _, index in seen.variables)
    scene, slot = pycolmap.Reconstruction(), np.zeros_like(i)
    for k, (pose, (f, k1, k2)) in enumerate(
        zip(graph.params["pose"], graph.params["lens"], strict=True)
    ):
        camera = pycolmap.Camera(
            model="RADIAL", width=1, height=1, params=[f, 0, 0, k1, k2], camera_id=k + 1
        )
        scene.add_camera_with_trivial_rig(camera)
        slot[i == k] = np.arange(np.sum(i == k))
        image = pycolmap.Image(
            name=str(k), keypoints=seen.args[0][i == k] * [1, -1], camera_id=k + 1, image_id=k + 1
        )
        scene.add_image_with_trivial_frame(image, pycolmap.Rigid3d(flip @ pose[:3]))
    tracks = [pycolmap.Track() for _ in graph.params["point"]]
    for camera, point, place in zip(i.tolist(), j.tolist(), slot.tolist(), strict=True):
        tracks[point].add_element(camera + 1, place)
    for point, track in zip(graph.params["point"], tracks, strict=True):
        scene.add_point3D(point, track)
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.solver_options.function_tolerance = CERES_TOLERANCE
    config = pycolmap.BundleAdjustmentConfig()
    for k in scene.images:
        config.add_image(k)

    def solve() -> float:
        copy = pycolmap.Reconstruction(scene)
        summary = pycolmap.create_default_bundle_adjuster(options, config, copy).solve()
        return summary.ceres_summary.final_cost

    return solve


def beside_ceres(path: Path) -> dict:
    graph, solve = io.read_graph(path), partial(factorgraph.solve, tolerance=CERES_TOLERANCE)
    placed, others = jax.device_put((graph, factorgraph.analyse(graph))), ever_new(graph)
    ours = {
        "new graph": lambda: solve(next(others)).cost,
        "repeated": lambda: solve(graph).cost,
        "jitted": compiled(lambda graph, plan: solve(graph, linear_solver=plan).cost, *placed),
    }
    ceres = ceres_solver(graph)
    times = race(ours | {"Ceres": ceres}, budget=30)
    return {
        "problem": path.stem,
        "Ceres (s)": times["Ceres"],
        **{name: times["Ceres"] / times[name] for name in ours},
        "cost ÷ Ceres's": max(float(call()) for call in ours.values()) / ceres(),
    }


def bundle_adjustment() -> list[dict]:
    """Speed-up over Ceres."""
    return list(map(beside_ceres, Path(os.environ["JAXROT_DATA"]).glob("problem-*.txt")))


def first_and_later(name: str, way: str, cache: str) -> dict:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    graph = posegraph.read_g2o(public(name), convention="gtsam")
    position = partial(last_position, graph=graph)
    ways = {"solve": position, "grad": grad(position), "jit(grad)": jax.jit(grad(position))}
    call = partial(ways[way], graph.measurements)
    first, later = seconds(call), np.median([seconds(call) for _ in range(5)])
    assert np.isfinite(call()).all()
    return {"graph": name, "way": way, "first (s)": first, "later (s)": later}


def first_calls() -> list[dict]:
    """The last pose's position and its gradient in all measurements, in a process and the next."""
    table = []
    for name, way in cases(itertools.product(["sphere2500"], ["solve", "grad", "jit(grad)"])):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_fresh_process(first_and_later, name, way, cache) for _ in range(2))
        table.append(cold | {"first, from the cache (s)": warm["first (s)"]})
    return table


def small_graphs() -> list[dict]:
    """Seconds for 1,000 graphs of 20 poses. GTSAM gives no gradient, so it only solves."""
    graph, rng = torus(laps=2, lap=10), np.random.default_rng(0)
    noise = rng.normal(0, 0.01, (SMALL_GRAPHS, len(graph.edges), 6))
    measurements, solvers = jax.device_get(se3.plus(graph.measurements, noise)), []
    with tempfile.TemporaryDirectory() as folder:
        for Z in measurements:
            posegraph.write_g2o(
                path := Path(folder, "small.g2o"),
                replace(graph, measurements=Z),
                convention="gtsam",
            )
            solvers.append(gtsam_solver(path, in_space=True))
    position = partial(last_position, graph=graph)
    return [race({
        "GTSAM's solves": lambda: [solve() for solve in solvers],
        "vmap(solve)": compiled(jax.vmap(position), measurements),
        "vmap(grad)": compiled(jax.vmap(jax.grad(position)), measurements),
    })]  # fmt: skip


if __name__ == "__main__":
    print_tables(pose_graphs, covariances, bundle_adjustment, first_calls, small_graphs)
