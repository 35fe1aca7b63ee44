"""`factorgraph.solve` beside Ceres and GTSAM on the BAL file in $JAXROT_DATA, and as it grows.

`--beside FOLDER` also times the generated scenes with the jaxrot in that folder.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import gtsam
import jax
import numpy as np

from benchmarks.graphs import ever_new
from benchmarks.pose_graph import gtsam_settings
from benchmarks.timing import compiled, in_turns, print_machine, print_table, race, seconds, usually
from examples.bundle_adjustment import make_problem, reprojection
from jaxrot import factorgraph, io

TOLERANCE = 1e-6  # Ceres's own default.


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
    options.ceres.solver_options.function_tolerance = TOLERANCE
    config = pycolmap.BundleAdjustmentConfig()
    for k in scene.images:
        config.add_image(k)

    def solve() -> float:
        copy = pycolmap.Reconstruction(scene)
        summary = pycolmap.create_default_bundle_adjuster(options, config, copy).solve()
        return summary.ceres_summary.final_cost

    return solve


def gtsam_solver(path: Path):
    data, graph, values = gtsam.readBal(str(path)), gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise, count = gtsam.noiseModel.Unit.Create(2), data.numberCameras()
    for i in range(count):
        values.insert(i, data.camera(i))
    for j in range(data.numberTracks()):
        values.insert(count + j, (track := data.track(j)).point3())
        for i, pixel in track.measurements:
            graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, i, count + j))
    optimiser = partial(gtsam.LevenbergMarquardtOptimizer, graph, values, gtsam_settings(TOLERANCE))
    return lambda: graph.error(optimiser().optimize())


def scattered(graph: factorgraph.FactorGraph) -> factorgraph.FactorGraph:
    """The same scene, with each point seen by two or more cameras at random."""
    (poses, lenses, points), rng = (
        jax.device_get(list(graph.params.values())),
        np.random.default_rng(0),
    )
    views = np.minimum(1 + rng.geometric(0.3, len(points)), len(poses))
    i = np.concatenate([rng.choice(len(poses), k, replace=False) for k in views])
    j, noise = np.arange(len(points)).repeat(views), rng.normal(size=(len(i), 2))
    pixels = jax.vmap(reprojection)(poses[i], lenses[i], points[j], noise)
    seen = factorgraph.Factor(reprojection, [("pose", i), ("lens", i), ("point", j)], (pixels,))
    start = graph.params | {"point": points + rng.normal(0, 0.1, points.shape)}
    return factorgraph.FactorGraph(start, graph.groups, [seen])


def generated(cameras: int, points: int, is_scattered: bool = False) -> dict:
    jax.config.update("jax_enable_x64", True)
    graph = make_problem(cameras, points)
    graph = scattered(graph) if is_scattered else graph
    solve = partial(factorgraph.solve, graph, max_steps=8)
    steps, time = int(solve().steps), min(seconds(solve) for _ in range(2))
    sizes = {"cameras": cameras, "observations": len(graph.factors[0].args[0])}
    return sizes | {"steps": steps, "seconds": time, "per step": time / steps}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path)
    beside = parser.parse_args().beside
    jax.config.update("jax_enable_x64", True)
    print_machine()
    scenes = usually(
        [(39, 18_000), (39, 18_000, True), (40, 80_000), (400, 18_000)], tiny=[(6, 40, True)]
    )
    table = [row for x in scenes for row in in_turns(generated, *x, beside=beside, rounds=1)]
    print_table("generated scenes", table, ".2f")
    for path in Path(os.environ.get("JAXROT_DATA", ".")).glob("problem-*.txt"):
        graph = io.read_graph(path)
        solve = partial(factorgraph.solve, tolerance=TOLERANCE)
        plan = factorgraph.analyse(graph)
        traced = compiled(
            lambda g, plan, f=solve: f(g, linear_solver=plan).cost, *jax.device_put((graph, plan))
        )
        others = ever_new(graph)
        solvers = {
            "jaxrot, a new graph": lambda others=others, solve=solve: solve(next(others)).cost,
            "jaxrot, repeated": lambda graph=graph, solve=solve: solve(graph).cost,
            "jaxrot, jitted": traced,
            "jaxrot, default tolerance": lambda graph=graph: factorgraph.solve(graph).cost,
            "Ceres": ceres_solver(graph),
            "GTSAM": gtsam_solver(path),
        }
        costs, times = (
            {name: float(solve()) for name, solve in solvers.items()},
            race(solvers, budget=60),
        )
        print_table(
            path.name,
            [{"solver": k, "seconds": times[k], "cost": costs[k]} for k in solvers],
            ".3f",
        )


if __name__ == "__main__":
    main()
