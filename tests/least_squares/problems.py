"""Small geometric problems on which Levenberg–Marquardt is easily fooled.

Each kind is a residual of a vector and some arrays, and a way to draw a start and those arrays.
"""

import jax.numpy as jnp
import numpy as np

from jaxrot import so3


def ranges(p, anchors, measured):
    return jnp.linalg.norm(p - anchors, axis=-1) - measured


def draw_ranges(rng):
    """Noisy, and often from a start far outside the anchors."""
    anchors = rng.normal(size=(4, 3)) * 10 ** rng.uniform(-1, 1)
    measured = np.linalg.norm(5 * rng.normal(size=3) - anchors, axis=1) + rng.normal(size=4)
    return rng.normal(size=3) * 10 ** rng.uniform(0, 2), anchors, abs(measured)


def draw_near_symmetric(rng):
    """The anchors are on a line or nearly so, and so may be the start."""
    anchors = np.c_[np.arange(3.0), rng.normal(size=3) * rng.choice([0, 1e-6, 1e-2])]
    start = np.array([rng.uniform(-30, 30), rng.normal() * 10 ** rng.uniform(-4, 0.5)])
    turn = rng.choice([0, rng.uniform(0, 6)])
    R = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return start @ R, anchors @ R, rng.uniform(4, 8, 3)


def draw_one_range(rng):
    """A whole circle is optimal."""
    return rng.normal(size=2), np.array([[rng.uniform(3, 30), 0]]), rng.uniform(0.5, 3, 1)


def bearings(p, anchors, measured):
    x, y = (p - anchors).T
    c, s = jnp.cos(measured), jnp.sin(measured)
    return jnp.arctan2(c * y - s * x, c * x + s * y)


def draw_bearings(rng):
    anchors, truth = 5 * rng.normal(size=(4, 2)), 3 * rng.normal(size=2)
    x, y = (truth - anchors).T
    return truth + rng.normal(size=2), anchors, np.arctan2(y, x) + rng.normal(0, 0.05, 4)


def arm(angles, lengths, target):
    turns = jnp.cumsum(angles)
    return jnp.stack([jnp.cos(turns), jnp.sin(turns)]) @ lengths - target


def draw_out_of_reach(rng):
    """At the optimum the arm is straight, and the Jacobian loses rank."""
    lengths, direction = rng.uniform(0.3, 1.5, 4), rng.normal(size=2)
    target = direction / np.linalg.norm(direction) * lengths.sum() * rng.uniform(1.01, 5)
    return rng.uniform(-2, 2, 4), lengths, target


def pointing(x, lever, target):
    """The last angle rolls the lever about itself, so its column is rounding alone."""
    return so3.apply(so3.exp(x[:3]), so3.apply(so3.exp(x[3] * lever), lever)) - target


def draw_pointing(rng):
    return rng.normal(0, 0.7, 4), rng.normal(size=3), 2 * rng.normal(size=3)


def camera(x, points, pixels):
    seen = so3.apply(so3.exp(x[:3]), points) + x[3:6]
    return (x[6] * seen[:, :2] / seen[:, 2:] - pixels).ravel()


def draw_camera(rng):
    points, truth = rng.normal(size=(12, 3)), np.r_[rng.normal(size=3), 0, 0, 6, 800]
    pixels = np.reshape(camera(truth, points, 0), (12, 2)) + rng.normal(0, 2, (12, 2))
    return truth + rng.normal(size=7) * np.r_[0.4, 0.4, 0.4, 1, 1, 0.5, 200], points, pixels


def products(x, targets):
    """Columns vanish at 0, where the optimum lies if a target is negative."""
    return jnp.stack([x[0] ** 2, x[1] ** 2, x[0] * x[2], x[2] + x[1] ** 2]) - targets


def draw_products(rng):
    return rng.normal(size=3) * 10 ** rng.uniform(-3, 1, 3), rng.normal(size=4)


def scaled(x, units, anchors, measured):
    return ranges(x / units, anchors, measured)


def draw_scaled(rng):
    """The parameters differ in size by up to 10¹², and some start at zero."""
    units, (start, *rest) = 10 ** rng.uniform(-6, 6, 3), draw_ranges(rng)
    return start * units * rng.choice([0, 1, 1], 3), units, *rest


KINDS = {
    "ranges": (ranges, draw_ranges),
    "near-symmetric": (ranges, draw_near_symmetric),
    "one range": (ranges, draw_one_range),
    "bearings": (bearings, draw_bearings),
    "out of reach": (arm, draw_out_of_reach),
    "a column of rounding": (pointing, draw_pointing),
    "camera": (camera, draw_camera),
    "vanishing columns": (products, draw_products),
    "very different sizes": (scaled, draw_scaled),
}
