"""`Rotation.align_vectors`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import fit, so3
from jaxrot._calling.context import is_traced
from jaxrot._calling.unrounded import scaled_weights, would_be_rounded
from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import eps, inverse_scale, sqrt
from jaxrot._kernels.linalg import identity_like, symmetric_part
from jaxrot.compat._batch import floats, unless, warn_if


def _in_range(w: Any) -> Any:
    return scaled_weights(w, tuple(range(w.ndim)))


def _weights(given: Any) -> tuple[Array, float]:
    """As float32 can hold them, and the root of the factor that they were divided by for that."""
    w = jnp.atleast_1d(floats(given, (), "weights", _in_range))
    if is_traced(given) or not would_be_rounded(wide := np.asarray(given), w.dtype):
        return w, 1.0
    before, after = (x[np.isfinite(x)].max(initial=0) for x in (wide, _in_range(wide)))
    return w, float(np.sqrt(before / after)) if after > 0 else 1.0


def align_vectors(a: Any, b: Any, weights: Any, return_sensitivity: bool) -> tuple[Array, ...]:
    """The matrix that takes b to a, the root of the summed squares, and perhaps the sensitivity."""
    a, b = jnp.atleast_2d(floats(a, (3,), "a"), floats(b, (3,), "b"))
    if a.ndim != 2 or a.shape != b.shape:
        raise ValueError(
            f"Expected `a` and `b` to have one shape (N, 3), got {a.shape} and {b.shape}."
        )
    w, weight_root = _weights(jnp.ones(len(a), a.dtype) if weights is None else weights)
    if w.shape != a.shape[:1]:
        raise ValueError(f"Expected `weights` to have shape {a.shape[:1]}, got {w.shape}.")
    infinite = w == jnp.inf
    exact = infinite | (len(a) == 1)
    w = unless(w < 0, "`weights` may not contain negative values", w)
    w = unless(infinite.sum() > 1, "Only one infinite weight is allowed", w)
    w = unless(
        exact & ~(a.any(axis=1) & b.any(axis=1)), "Cannot align zero length primary vectors", w
    )
    R, finite = fit.align_vectors(b, a, w), jnp.where(infinite, 0, w)
    # In units in which the squares neither overflow nor vanish.
    per_length, per_weight = (inverse_scale(abs(x).max())[0] for x in (jnp.stack([a, b]), finite))
    a, turned, finite = a * per_length, so3.apply(R, b) * per_length, finite * per_weight
    root = sqrt(jnp.sum(finite[:, None] * (a - turned) ** 2))
    root = root / per_length * (weight_root / jnp.sqrt(per_weight))
    S = symmetric_part(matmul((finite[:, None] * a).T, turned))
    curvature = jnp.trace(S) * identity_like(S) - S
    if not is_traced(curvature):
        least, _, most = np.linalg.eigvalsh(np.nan_to_num(np.asarray(curvature, float)))
        poor = least <= 4 * eps(root) * most and not exact.any()
        warn_if(poor, "Optimal rotation is not uniquely or poorly defined by these vectors.")
    if not return_sensitivity:
        return R, root
    cause = "Cannot return sensitivity matrix with an infinite weight or one vector pair"
    sensitivity = finite.mean() * jnp.linalg.inv(curvature) * per_length * per_length
    return R, root, unless(exact.any(), cause, sensitivity)
