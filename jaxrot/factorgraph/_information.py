"""Information matrices without negative eigenvalues, along which the cost would fall for ever."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._backend import DEVICE, HOST, Backend, Flags, Floats
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import Label, located, warn
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.products import block_product
from jaxrot._compiler.typed import jit
from jaxrot._formulas.scaling import eps

_FILE_ROUNDING = 1e-6  # At a unit diagonal. Six digits explain this much, so it brings no warning.


def _is_indefinite(backend: Backend, matrices: Floats, margin: float) -> Flags:
    """Whether an eigenvalue is below −margin at a unit diagonal, where units do not matter."""
    xp, one = backend.xp, np.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    finite = xp.where(xp.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    scale = xp.sqrt(abs(finite.diagonal(0, 1, 2)))[:, None]
    scale = xp.where(scale == 0, 1, scale)
    shifted = (finite + finite.mT) / (2 * scale * scale.mT) + margin * one
    if backend is DEVICE:
        return ~jnp.isfinite(lax.linalg.cholesky(shifted)[:, -1, -1])
    try:
        np.linalg.cholesky(shifted)  # Several times as fast as the eigenvalues.
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted)[:, 0] < 0
    return np.zeros(len(matrices), bool)


def _rounding(matrices: Floats) -> float:
    return 4 * matrices.shape[-1] * eps(matrices)


def _spectrum(backend: Backend, matrices: Floats) -> tuple[Flags, Floats, Floats]:
    """Which are indefinite, and for those the eigenvalues and the eigenvectors."""
    bad = _is_indefinite(backend, matrices, _rounding(matrices))

    def decompose(_: object) -> tuple[Floats, ...]:
        wanted = backend.xp.where(bad[:, None, None], (matrices + matrices.mT) / 2, 0)
        return tuple(backend.xp.linalg.eigh(wanted))

    nothing: Any = backend.xp.zeros_like(matrices[:, 0]), backend.xp.zeros_like(matrices)
    values, vectors = backend.when(backend.xp.any(bad), decompose, nothing)
    return bad, values, vectors


def _clipped(backend: Backend, matrices: Floats) -> Floats:
    bad, values, V = _spectrum(backend, matrices)

    def clip(matrices: Floats) -> Any:
        rebuilt = backend.matmul(V * backend.xp.maximum(values, 0)[:, None], V.mT)
        return backend.xp.where(bad[:, None, None], rebuilt, matrices)

    return backend.when(backend.xp.any(bad), clip, matrices)


def _clipping_tangent(_: Array, matrices: Array, change: Array) -> Array:
    """In the eigenvectors' basis, each entry scales by a divided difference of max(λ, 0)."""
    bad, values, V = map(jnp.asarray, _spectrum(DEVICE, lax.stop_gradient(matrices)))
    a, b = values[:, :, None], values[:, None, :]
    lost = (jnp.minimum(a, 0) - jnp.minimum(b, 0)) / jnp.where(a == b, 1, a - b)
    lost = jnp.where(a == b, (a < 0).astype(a.dtype), lost)
    turned = block_product(V.mT, block_product(change, V))
    taken = block_product(V, block_product(lost * turned, V.mT))
    return change - jnp.where(bad[:, None, None], taken, 0)


@jit()
def _clipped_on_device(matrices: Array) -> Array:
    value = jnp.asarray(_clipped(DEVICE, lax.stop_gradient(matrices)))
    return implicit(value, matrices, _clipping_tangent)


def semidefinite(label: Label, information: Floats) -> Floats:
    """(m, d, d) with the negative eigenvalues set to 0, and a warning if they show."""
    values = values_of(information)
    if not is_traced(values):
        if not _is_indefinite(HOST, values, _rounding(values)).any():
            return information
        margin = max(_FILE_ROUNDING, _rounding(values))
        items = np.flatnonzero(_is_indefinite(HOST, values, margin))
        if len(items):
            others = f" and {len(items) - 1} more" * (len(items) > 1)
            argument, item = located(label, items[0])
            warn(f"`{argument}` has negative eigenvalues at item {item}{others}. They count as 0.")
        if not is_traced(information):
            return _clipped(HOST, values)
    return _clipped_on_device(jnp.asarray(information))
