"""Robust losses ρ(s) of a squared residual s. Each starts as ρ(s) = s."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from jaxrot._backend import Floats
from jaxrot._calling.arrays import float_dtype
from jaxrot._calling.errors import BadArgument
from jaxrot._compiler.programs.sharding import varying
from jaxrot._least_squares.problem import positive_number
from jaxrot._least_squares.residuals import Function, retyping_of

Rho: TypeAlias = str | Callable[[Array], Array]
LossName: TypeAlias = Rho | tuple[Rho, jax.typing.ArrayLike] | None

_NAMES = None, "huber", "cauchy", "truncated"
_FALSE_ALARMS = 0.01  # The share of true items that the truncated loss rejects by default.
LEAST_SOFTNESS = 0.1  # Below it the truncated loss is exact, for its surrogate would cancel.
SHARED_SOFTNESS = 243.0  # From here on all items harden together, so that near misses can return.
NEAR_FIRST = -1.0  # A softness that stands for Cauchy's loss, whose pull fades with the distance.
_CORE = 0.2**2  # Its scale, squared. 0.15 to 0.3 do best on the benchmarks' false runs.
_WILD = 100.0  # In scales. An item that is further off is no noise, but a wrong number.


def _huber(s: Array) -> Array:
    return jnp.where(s <= 1, s, 2 * jnp.sqrt(jnp.where(s <= 1, 1, s)) - 1)


def _truncated(s: Array, softness: Array) -> Array:
    """min(s, 1), with its corner rounded off from 1/(1 + softness) to 1 + softness.

    It is the surrogate of Yang, Antonante, Tzoumas and Carlone (2020), with μ = 1/softness.
    """
    u = jnp.where(softness < LEAST_SOFTNESS, 0, softness)
    below, above = s * (1 + u) <= 1, s >= 1 + u
    x, u = jnp.where(below | above, 1, s), jnp.where(u == 0, 1, u)
    return jnp.where(below, s, jnp.where(above, 1, (2 * jnp.sqrt((1 + u) * x) - (1 + x)) / u))


def _traced(rho: Callable[[Array], Array], dtype: np.dtype[Any], argument: str) -> Function:
    def of_one(s: Array) -> Array:
        value = rho(s)
        if jnp.shape(value) != ():
            got = f"shape {jnp.shape(value)}"
            raise BadArgument(argument, "give one number for one number", got)
        return value

    retyping = retyping_of(float_dtype(None), dtype)
    example = varying(jnp.zeros((), retyping.source), everywhere=True)
    return Function.of(argument, of_one, (example,), (), retyping)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Floats
    """The size of residual at which the loss leaves the parabola."""
    name: str | None = field(metadata={"static": True})
    custom: Function | None = None
    softness: Floats | None = None
    """Of the truncated loss, on the way to it. See `gnc`."""
    priority: Floats | None = None
    """One item's. It divides the softness, and an infinite one turns the loss off."""

    @classmethod
    def of(cls, loss: Any, length: int, dtype: np.dtype[Any], argument: str = "loss") -> "Loss":
        """From a `LossName`, for residuals of this length."""
        has_scale = isinstance(loss, tuple) and len(loss) == 2
        rho = loss[0] if has_scale else loss
        is_named = isinstance(rho, str | None) and rho in _NAMES
        is_truncated = is_named and rho == "truncated"
        typical = chdtri(length, _FALSE_ALARMS) if is_truncated else length
        try:
            scale = positive_number(argument, loss[1] if has_scale else typical**0.5)
        except BadArgument:
            scale = None
        if scale is None or not (is_named or callable(rho)):
            expected = 'be None, "huber", "cauchy", "truncated" or a function, alone or with'
            raise BadArgument(
                argument, f'{expected} a positive scale like ("huber", 2)', repr(loss)
            )
        if callable(rho):
            return cls(scale, "custom", _traced(rho, dtype, argument))
        return cls(scale, rho, softness=np.zeros((), dtype) if is_truncated else None)

    def _rho(self, s: Array) -> Array:
        if self.custom is not None:
            return jnp.reshape(jax.vmap(self.custom)(varying(s.ravel(), everywhere=True)), s.shape)
        if self.softness is not None:
            own = self.softness
            if self.priority is not None:
                own = jnp.maximum(own / self.priority, jnp.minimum(own, SHARED_SOFTNESS))
            near, graduated = _CORE * jnp.log1p(s / _CORE), _truncated(s, jnp.asarray(own, s.dtype))
            return jnp.where(self.softness == NEAR_FIRST, near, graduated)
        return _huber(s) if self.name == "huber" else jnp.log1p(s)

    def cost(self, squares: Array) -> Array:
        """½ Σ c²ρ(s/c²)."""
        if self.name is None:
            return 0.5 * jnp.sum(squares)
        c = jnp.asarray(self.scale, squares.dtype)
        robust = c**2 * self._rho(squares / c**2)
        if self.priority is not None:
            robust = jnp.where(self.priority == np.inf, squares, robust)
        return 0.5 * jnp.sum(robust)

    def capped_cost(self, squares: Array) -> Array:
        """`cost`, with each wild item moved in to where that begins."""
        if self.name in (None, "cauchy", "truncated"):
            return self.cost(squares)
        most = _WILD**2 * jnp.asarray(self.scale, squares.dtype) ** 2
        most = most if self.priority is None else jnp.where(self.priority == np.inf, np.inf, most)
        return self.cost(jnp.minimum(squares, most))

    def slopes(self, squares: Array) -> tuple[Array, Array]:
        """ρ′(s), with which ordinary least squares has the same gradient, and 2ρ″(s)."""
        first, second = jax.jvp(jax.grad(self.cost), (squares,), (jnp.ones_like(squares),))
        return 2 * first, 4 * second
