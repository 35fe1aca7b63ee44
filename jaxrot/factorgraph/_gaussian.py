"""The factor that marginalising leaves: a Gaussian on the tangents of several variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._backend import DEVICE, HOST, Backend, Floats
from jaxrot._calling.context import values_of
from jaxrot._calling.pytrees import exportable_residual
from jaxrot._compiler.products import matmul
from jaxrot._compiler.sharding import varying
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.manifold import is_ours, space_of, tangent_shape
from jaxrot._least_squares.start import polished
from jaxrot.factorgraph._residual import Builtin


def _offset(space: Any, g: Array, origin: Array) -> Array:
    """It is zero from an origin that is not finite, which can only have been padding."""
    return jnp.where(jnp.isfinite(origin).all(), space.minus(g, origin).ravel(), 0)


def _slope(space: Any, g: Array, origin: Array) -> Array:
    """The Jacobian of `_offset` in the tangent at g."""
    zero = varying(jnp.zeros(tangent_shape(space, g.shape), g.dtype), g)
    origin = polished(DEVICE, space, origin[None])[0]  # As g is.
    J: Array = jax.jacfwd(lambda v: _offset(space, expanded_plus(space, g, v, 1), origin))(zero)
    return J.reshape(zero.size, zero.size)


def in_parts(backend: Backend, A: Floats) -> Floats:
    """Three matrices on top of each other, which float32 holds and whose sum is A.

    Rounded to one, A would seem to hold a gauge.
    """

    def rounded(x: Any) -> Any:
        is_numpy = backend is HOST
        return x.astype(np.float32).astype(x.dtype) if is_numpy else lax.reduce_precision(x, 8, 23)

    rest = values_of(A - (first := rounded(A)))
    stacked: Floats = backend.xp.concatenate([first, rounded(rest), rest - rounded(rest)])
    return stacked


def _whole(A: Array) -> Array:
    return A.reshape(-1, A.shape[1], A.shape[1]).sum(axis=0)


@exportable_residual
@dataclass(frozen=True)
class Gaussian(Builtin):
    """The residual A·δ + b, where δ holds each variable's `minus` from its origin.

    Its arguments are the variables, a tuple of their origins for each name, A and b. A may come
    `in_parts`. The variables of a name are handled as one batch, so that their count adds little to
    the time to compile.
    """

    parts: tuple[tuple[Any, int], ...]
    """For each name, its group and the count of its variables."""

    @property
    def is_ours(self) -> bool:
        return all(is_ours(group) for group, _ in self.parts)

    @property
    def is_regular(self) -> bool:
        return True

    def _for_each_name(self, function: Any, arguments: Any) -> Iterator[Array]:
        *variables, origins, _, _ = arguments
        for (group, count), own in zip(self.parts, origins, strict=True):
            g, variables = jnp.stack(variables[:count]), variables[count:]
            yield jax.vmap(partial(function, space_of(group)))(g, own)

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *arguments: Any) -> Array:
        A, b = arguments[-2:]
        offsets = jnp.concatenate([x.ravel() for x in self._for_each_name(_offset, arguments)])
        r: Array = matmul(_whole(A), offsets) + b
        return r

    @partial(jax.jit, static_argnums=0)
    def jacobians(self, r: Array, *arguments: Any) -> list[Array]:
        A = _whole(arguments[-2])
        each: list[Array] = []
        for slopes in self._for_each_name(_slope, arguments):
            count, size, _ = slopes.shape
            own, A = jnp.split(A, [count * size], axis=1)
            each += jnp.unstack(matmul(own.reshape(len(r), count, size).swapaxes(0, 1), slopes))
        return each
