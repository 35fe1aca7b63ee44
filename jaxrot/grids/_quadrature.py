"""Exact integration of band-limited functions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import so3
from jaxrot._calling.errors import QUADRATURE_DEGREE, reporting, static_int


@reporting
def quadrature(degree: int) -> tuple[Array, Array]:
    """Rotations (n, 3, 3) and positive weights (n,) that average exactly up to `degree`.

    That is, Σ w·f(R) is the mean of any polynomial f of that degree in R's entries, or of any
    Wigner function. It is the product of equal steps in the outer ZYZ angles and Gauss's rule in
    the cosine of the middle one, so n = (degree + 1)²·(degree // 2 + 1).
    """
    steps = static_int("degree", degree, minimum=0, limit=QUADRATURE_DEGREE) + 1
    cosines, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    turns = so3.about_z(2 * np.pi * (np.arange(steps) - steps // 2) / steps)
    tilted = so3.compose(turns, so3.about_y(np.arccos(cosines))[:, None])
    rotations = so3.compose(tilted[:, :, None], turns).reshape(-1, 3, 3)
    return rotations, jnp.asarray(np.repeat(weights / (2 * steps**2), steps**2))
