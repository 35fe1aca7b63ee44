"""What jaxrot races: other libraries, and what an expert would write in a few lines.

A library that the machine lacks is None, and is named in `SKIPPED`. The plain versions take no care
of singular points. Whatever multiplies small matrices takes the product `mm` first, and races with
each of `PRODUCTS`.
"""

import importlib
import os
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import scipy
from jax import lax
from scipy.spatial.transform import Rotation

from jaxrot import harmonics, quat, quat_pose

SKIPPED: dict[str, str] = {}
"""Why each of them is left out."""


def _optional(name: str, module: str):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        SKIPPED[name] = str(error)
        return None


@cache
def mjx_math():
    """It is slow to import, and MJX has no public name for it."""
    return _optional("MJX", "mujoco.mjx._src.math")


def scipy_takes_jax_arrays() -> bool:
    version = tuple(map(int, scipy.__version__.split(".")[:2]))
    if version < (1, 17) or os.environ.get("SCIPY_ARRAY_API") != "1":
        SKIPPED["SciPy's array API"] = "it needs SciPy 1.17, and SCIPY_ARRAY_API=1"
        return False
    return True


_jaxlie = _optional("jaxlie", "jaxlie")
SE2, SE3, SO2, SO3 = (getattr(_jaxlie, name, None) for name in ("SE2", "SE3", "SO2", "SO3"))

_from_matrix = partial(Rotation.from_matrix, assume_valid=True)
SCIPY = {
    "exp": lambda v: Rotation.from_rotvec(v).as_matrix(),
    "log": lambda R: _from_matrix(R).as_rotvec(),
    "quaternion → matrix": lambda q: Rotation(q).as_matrix(),
    "matrix → quaternion": lambda R: _from_matrix(R).as_quat(),
    "Euler → matrix": lambda a: Rotation.from_euler("xyz", a).as_matrix(),
    "matrix → Euler": lambda R: _from_matrix(R).as_euler("xyz"),
    "quaternion product": lambda p, q: (Rotation(p) * Rotation(q)).as_quat(),
    "quaternion apply": lambda q, x: Rotation(q).apply(x),
}
"""The core operations, on NumPy's arrays or on JAX's."""


def present(peers: dict[str, Callable]) -> dict[str, Callable]:
    return {name: peer for name, peer in peers.items() if name not in SKIPPED}


def by_broadcasting(a, b):
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def by_terms(a, b):
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


PRODUCTS = {"@": jnp.matmul, "broadcast": by_broadcasting, "terms": by_terms}


def squares(tree):
    return sum(jnp.sum(x * x) for x in jax.tree.leaves(tree))


def rotated(mm, R, points):
    return mm(points, R.mT)


def moved(mm, T, points):
    return mm(points, T[..., :-1, :-1].mT) + T[..., None, :-1, -1]


def svd_projection(M, mm=jnp.matmul):
    U, _, Vt = jnp.linalg.svd(M)
    return mm(U.at[..., 2].multiply(jnp.linalg.det(mm(U, Vt))[..., None]), Vt)


def svd_head(mm, x):
    return svd_projection(x.reshape(-1, 3, 3), mm)


def kabsch(mm, a, b, w=None):
    a, b = (x - jnp.average(x, -2, w, keepdims=True) for x in (a, b))
    b = b if w is None else w[:, None] * b
    if mm is not by_terms:
        return svd_projection(mm(b.mT, a))
    sums = [(b[..., i] * a[..., j]).sum(-1) for i in range(3) for j in range(3)]
    return svd_projection(jnp.stack(sums, -1).reshape(*a.shape[:-2], 3, 3))


def gram_schmidt(mm, x):
    def dot(u, v):
        return mm(u[:, None], v[:, :, None])[:, 0]

    a = x[:, :3] * lax.rsqrt(dot(x[:, :3], x[:, :3]))
    b = x[:, 3:] - dot(a, x[:, 3:]) * a
    b = b * lax.rsqrt(dot(b, b))
    return jnp.stack([a, b, jnp.cross(a, b)], -1)


def rodrigues(mm, v):
    x, y, z = jnp.unstack(v, axis=-1)
    V = jnp.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], -1).reshape(*x.shape, 3, 3)
    angle = jnp.sqrt(x * x + y * y + z * z)[..., None, None]
    return jnp.eye(3) + jnp.sin(angle) / angle * V + (1 - jnp.cos(angle)) / angle**2 * mm(V, V)


def traces(mm, a, b):
    return mm(a.reshape(-1, 9), b.reshape(-1, 9).T)


def angle_of(trace):
    return jnp.arccos(jnp.clip((trace - 1) / 2, -1, 1))


def harmonics_to_degree_3(direction):
    """The real spherical harmonics as polynomials, as in a renderer of Gaussian splats."""
    x, y, z = jnp.unstack(direction / jnp.linalg.norm(direction, axis=-1, keepdims=True), axis=-1)
    xx, yy, zz = x * x, y * y, z * z
    with_squared_norms = [
        (1, jnp.ones_like(x)),
        (3, y), (3, z), (3, x),
        (15, x * y), (15, y * z), (5 / 4, 3 * zz - 1), (15, x * z), (15 / 4, xx - yy),
        (35 / 8, y * (3 * xx - yy)), (105, x * y * z), (21 / 8, y * (5 * zz - 1)),
        (7 / 4, z * (5 * zz - 3)),
        (21 / 8, x * (5 * zz - 1)), (105 / 4, z * (xx - yy)), (35 / 8, x * (xx - 3 * yy)),
    ]  # fmt: skip
    return jnp.stack([(c / (4 * jnp.pi)) ** 0.5 * Y for c, Y in with_squared_norms], -1)


# Quaternions and poses under the same names in each library, for one item at a time. Each keeps a
# pose in its own form, so that none pays for a conversion.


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


def libraries() -> dict:
    found = present({"jaxlie": Jaxlie(), "arrays": Arrays(), "components": Components()})
    return found | ({"MJX": Mjx(math)} if (math := mjx_math()) else {})
