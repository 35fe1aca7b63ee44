"""`fit.align_points_robust` beside Open3D's RANSAC, from the `benchmarks-open3d` extra.

Both get the same matches and the confidence 0.999. RANSAC has its edge-length and distance checks,
and a last fit to its inliers. It is told their share, to set its most iterations.
A trial succeeds within 2° and 0.05.
"""

import importlib.util
import os
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.matches import THRESHOLD, is_near, made_up
from benchmarks.timing import cases, print_machine, print_table, seconds, usually
from jaxrot import fit

TRIALS = usually(10, tiny=1)


def by_open3d(source, target, threshold, share):
    import open3d

    tools, arrays = open3d.pipelines.registration, open3d.utility
    clouds = [open3d.geometry.PointCloud(arrays.Vector3dVector(x)) for x in (source, target)]
    pairs, least_squares = (
        np.arange(len(source))[:, None].repeat(2, 1),
        tools.TransformationEstimationPointToPoint(),
    )
    checks = [
        tools.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        tools.CorrespondenceCheckerBasedOnDistance(threshold),
    ]
    T = tools.registration_ransac_based_on_correspondence(
        *clouds, arrays.Vector2iVector(pairs), threshold, least_squares, 3, checks,
        tools.RANSACConvergenceCriteria(int(np.log(1000) / share**3), 0.999),
    ).transformation  # fmt: skip
    inliers = np.linalg.norm(source @ T[:3, :3].T + T[:3, 3] - target, axis=1) < threshold
    T = least_squares.compute_transformation(*clouds, arrays.Vector2iVector(pairs[inliers]))
    return T[:3, :3], T[:3, 3]


def by_jaxrot(source, target, threshold, share=None):
    return jax.device_get(fit.align_points_robust(source, target, threshold)[:2])


def row(name: str, trials: list, threshold: float, share: float) -> dict:
    result = {
        "matches": name,
        "first call (s)": seconds(lambda: by_jaxrot(*trials[0][:2], threshold)),
    }
    peers = {"Open3D": by_open3d} if importlib.util.find_spec("open3d") else {}
    for label, solve in ({"jaxrot": by_jaxrot} | peers).items():
        start = time.perf_counter()
        result[f"{label} right"] = sum(
            is_near(*solve(a, b, threshold, share), R, t) for a, b, R, t in trials
        )
        result[f"{label} (s)"] = (time.perf_counter() - start) / len(trials)
    return result | ({"speed-up": result["Open3D (s)"] / result["jaxrot (s)"]} if peers else {})


def main() -> None:
    print_machine()
    counts = [(1000, 100), (1000, 50), (1000, 20), (1000, 10), (5000, 250), (5000, 100)]
    table = [
        row(f"{k} of {n}", [made_up(seed, n, k)[:4] for seed in range(TRIALS)], THRESHOLD, k / n)
        for n, k in cases(counts)
    ]
    if "JAXROT_DATA" in os.environ:
        folder = Path(os.environ["JAXROT_DATA"])
        matches, T = (np.loadtxt(folder / f"3dmatch_{x}.txt") for x in ("matches", "truth"))
        shuffled = (np.random.default_rng(seed).permutation(matches) for seed in range(TRIALS))
        table.append(
            row("3DMatch", [(*np.hsplit(x, 2), T[:3, :3], T[:3, 3]) for x in shuffled], 0.1, 0.037)
        )
    print_table(
        f"{TRIALS} trials each (for Open3D, install the benchmarks-open3d extra)", table, ".3g"
    )


if __name__ == "__main__":
    main()
