"""What an expert would write in a few lines, with no care for singular points.

Whatever multiplies small matrices takes the product `mm` first, and races with each of `PRODUCTS`.
"""

import jax
import jax.numpy as jnp
from jax import lax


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
