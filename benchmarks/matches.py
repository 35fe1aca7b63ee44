"""Matches of which most are false."""

import numpy as np
from scipy.spatial.transform import Rotation

THRESHOLD = 0.03  # Three deviations of the noise, in a cube of side 2.


def made_up(seed: int, count: int, inliers: int, rivals: int = 0):
    """Sources, targets, the true R and t, and the inliers' mask. `rivals` fit another motion."""
    rng = np.random.default_rng(seed)
    source, elsewhere = rng.uniform(-1, 1, (2, count, 3))
    (R, other), t = Rotation.random(2, rng=rng).as_matrix(), rng.normal(size=3)
    place = rng.permutation(count)[:, None]
    false = np.where(place < inliers + rivals, source @ other.T, elsewhere @ R.T)
    target = np.where(place < inliers, source @ R.T, false) + t
    return source, target + rng.normal(0, THRESHOLD / 3, (count, 3)), R, t, place[:, 0] < inliers


def is_near(R, t, true_R, true_t) -> bool:
    """Within 2° and 0.05."""
    angle = Rotation.from_matrix(np.asarray(R, float).T @ true_R).magnitude()
    return bool(angle < np.radians(2) and np.linalg.norm(t - true_t) < 0.05)
