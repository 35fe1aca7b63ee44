"""Quaternions and poses under the same names in each library, for one item at a time.

Each library keeps a pose in its own form, so that none pays for a conversion.
"""

from functools import partial

import jax.numpy as jnp

from benchmarks.peers import SE3, SO3, mjx_math
from benchmarks.plain import harmonics_to_degree_3
from jaxrot import harmonics, quat, quat_pose


class Jaxrot:
    plus, minus, multiply, rotate = quat.plus, quat.minus, quat.compose, quat.apply
    exp, log, normalise, matrix = quat.exp, quat.log, quat.project, quat.to_matrix
    pose, compose, position = quat_pose.from_parts, quat_pose.compose, quat_pose.translation
    apply, apply_inverse = quat_pose.apply, quat_pose.apply_inverse
    harmonics = partial(harmonics.spherical, 3)


class Arrays:
    """Helpers as projects write them by hand. They take unit quaternions, and give NaN at rest."""

    harmonics = staticmethod(harmonics_to_degree_3)

    def multiply(self, p, q):
        vector = p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
        return jnp.append(p[0] * q[0] - jnp.sum(p[1:] * q[1:]), vector)

    def conjugate(self, q):
        return q * jnp.array([1, -1, -1, -1])

    def rotate(self, q, point):
        twist = 2 * jnp.cross(q[1:], point)
        return point + q[0] * twist + jnp.cross(q[1:], twist)

    def exp(self, v):
        angle = jnp.linalg.norm(v)
        return jnp.append(jnp.cos(angle / 2), jnp.sin(angle / 2) / angle * v)

    def log(self, q):
        sine = jnp.linalg.norm(q[1:])
        return 2 * jnp.arctan2(sine, q[0]) / sine * q[1:]

    def normalise(self, q):
        return q / jnp.linalg.norm(q)

    def matrix(self, q):
        w, x, y, z = self.normalise(q)
        return 2 * jnp.array(
            [
                [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
                [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
                [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
            ]
        )

    def plus(self, q, v):
        return self.multiply(q, self.exp(v))

    def minus(self, a, b):
        return self.log(self.multiply(self.conjugate(b), a))

    def pose(self, q, t):
        return q, t

    def position(self, pose):
        return pose[1]

    def apply(self, pose, point):
        return self.rotate(pose[0], point) + pose[1]

    def apply_inverse(self, pose, point):
        return self.rotate(self.conjugate(pose[0]), point - pose[1])

    def compose(self, a, b):
        return self.multiply(a[0], b[0]), self.apply(a, b[1])


class Components(Arrays):
    """The same helpers, written out entry by entry."""

    def multiply(self, p, q):
        (a, b, c, d), (w, x, y, z) = p, q
        return jnp.array(
            [
                a * w - b * x - c * y - d * z,
                a * x + b * w + c * z - d * y,
                a * y - b * z + c * w + d * x,
                a * z + b * y - c * x + d * w,
            ]
        )

    def exp(self, v):
        x, y, z = v
        angle = jnp.sqrt(x * x + y * y + z * z)
        factor = jnp.sin(angle / 2) / angle
        return jnp.array([jnp.cos(angle / 2), factor * x, factor * y, factor * z])

    def log(self, q):
        w, x, y, z = q
        sine = jnp.sqrt(x * x + y * y + z * z)
        return 2 * jnp.arctan2(sine, w) / sine * q[1:]


class Jaxlie(Arrays):
    def multiply(self, p, q):
        return (SO3(p) @ SO3(q)).wxyz

    def rotate(self, q, point):
        return SO3(q).apply(point)

    def exp(self, v):
        return SO3.exp(v).wxyz

    def log(self, q):
        return SO3(q).log()

    def matrix(self, q):
        return SO3(q).as_matrix()

    def pose(self, q, t):
        return SE3.from_rotation_and_translation(SO3(q), t)

    def position(self, pose):
        return pose.translation()

    def apply(self, pose, point):
        return pose.apply(point)

    def apply_inverse(self, pose, point):
        return pose.inverse().apply(point)

    def compose(self, a, b):
        return a @ b


class Mjx(Arrays):
    def __init__(self, math):
        self.math = math
        self.multiply, self.minus, self.normalise = math.quat_mul, math.quat_sub, math.normalize

    def rotate(self, q, point):
        return self.math.rotate(point, q)

    def exp(self, v):
        return self.math.axis_angle_to_quat(*self.math.normalize_with_norm(v))

    def log(self, q):
        return jnp.multiply(*self.math.quat_to_axis_angle(q))

    def matrix(self, q):
        return self.math.quat_to_mat(self.normalise(q))

    def plus(self, q, v):
        return self.math.quat_integrate(q, v, 1.0)


def peers() -> dict:
    found = {"jaxlie": Jaxlie(), "arrays": Arrays(), "components": Components()}
    return found | ({"MJX": Mjx(math)} if (math := mjx_math()) else {})
