"""Information matrices, which must be symmetric and have no negative eigenvalue.

Along such an eigenvalue the cost would fall for ever. One that rounding explains is set to 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._backend import DEVICE, HOST, Backend, Flags, Floats, magnitude
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, Label, located
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.typed import jit
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.linalg import is_asymmetric

# At a unit diagonal. Rounding a 6×6 matrix to six digits, as files do, explains a third of this.
_DIGITS_LOST = 1e-4


def _finite(backend: Backend, matrices: Floats) -> Any:
    """With zeros for the others, which are refused where they are used."""
    xp = backend.xp
    return xp.where(xp.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)


def _is_indefinite(backend: Backend, matrices: Floats, margin: float, floor: float = 0) -> Flags:
    """Whether an eigenvalue is below −margin at a unit diagonal, where units do not matter.

    The diagonal first gains `floor` times the largest entry, for what cancels to about zero.
    """
    xp, one = backend.xp, np.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    if floor:
        matrices = matrices + floor * magnitude(matrices).max(axis=(1, 2), keepdims=True) * one
    scale = xp.sqrt(abs(matrices.diagonal(0, 1, 2)))[:, None]
    scale = xp.where(scale == 0, 1, scale)
    shifted = (matrices + matrices.mT) / (2 * scale * scale.mT) + margin * one
    if backend is DEVICE:
        return ~jnp.isfinite(lax.linalg.cholesky(shifted)[:, -1, -1])
    try:
        np.linalg.cholesky(shifted)  # Several times as fast as the eigenvalues.
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted.clip(-2, 2))[:, 0] < 0  # Beyond ±1 it is indefinite.
    return np.zeros(len(matrices), bool)


def needs_clipping(backend: Backend, matrices: Floats) -> Flags:
    return _is_indefinite(backend, matrices, 4 * matrices.shape[-1] * eps(matrices))


def is_beyond_rounding(backend: Backend, matrices: Floats, given_eps: float = 0) -> Flags:
    """Whether each has a negative eigenvalue that no rounding to a file or a dtype explains."""
    floor = matrices.shape[-1] * max(given_eps, float(np.finfo(np.float32).eps))
    return _is_indefinite(backend, matrices, _DIGITS_LOST, floor)


def clipped(backend: Backend, matrices: Floats, which: Flags) -> Floats:
    """With the negative eigenvalues of those that are chosen set to 0."""
    xp, which = backend.xp, which[:, None, None]
    values, V = xp.linalg.eigh(xp.where(which, (matrices + matrices.mT) / 2, 0))
    rebuilt = backend.matmul(V * xp.maximum(values, 0)[:, None], V.mT)
    result: Floats = xp.where(which, rebuilt, matrices)
    return result


def _unchanged(_: Array, __: Array, change: Array) -> Array:
    return change


@jit("given_eps")
def _checked_on_device(information: Any, given_eps: float) -> Array:
    values = lax.stop_gradient(information)
    finite = _finite(DEVICE, values)
    is_lopsided, is_negative = is_asymmetric(finite, given_eps), needs_clipping(DEVICE, finite)

    def mend(values: Any) -> Any:
        is_bad = is_lopsided | is_beyond_rounding(DEVICE, finite, given_eps)
        return DEVICE.nan_unless(~is_bad[:, None, None], clipped(DEVICE, values, is_negative))

    mended = DEVICE.when(jnp.any(is_lopsided | is_negative), mend, values)
    return implicit(jnp.asarray(mended), information, _unchanged)


def semidefinite(label: Label, information: Floats) -> Floats:
    """(m, d, d) in float32 or wider, with rounding clipped. Worse is refused, or NaN if traced."""
    is_float = jnp.issubdtype(information.dtype, jnp.floating)
    given_eps = float(jnp.finfo(information.dtype if is_float else np.float64).eps)
    if information.dtype not in (np.float32, np.float64):
        information = information.astype(np.float32 if information.itemsize < 4 else float)
    if not information.size:
        return information
    if is_traced(values := values_of(information)):
        return _checked_on_device(information, given_eps=given_eps)

    def refuse(is_bad: Flags, expected: str, got: str) -> None:
        if is_bad.any():
            argument, item = located(label, is_bad.argmax())
            raise BadArgument(argument, expected, f"{got} at item {item}")

    finite = _finite(HOST, values)
    if (finite != finite.mT).any():
        refuse(is_asymmetric(finite, given_eps), "be symmetric", "triangles that differ")
    if not (is_negative := needs_clipping(HOST, finite)).any():
        return information
    is_bad = is_beyond_rounding(HOST, finite, given_eps)
    refuse(is_bad, "be positive semi-definite", "a negative eigenvalue")
    if is_traced(information):
        return _checked_on_device(information, given_eps=given_eps)
    return clipped(HOST, values, is_negative)
