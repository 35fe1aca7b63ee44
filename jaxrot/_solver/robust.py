"""Robust losses ρ(s) of a squared residual s. Each starts as ρ(s) = s."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.errors import Refusal
from jaxrot._solver.machine import Floats
from jaxrot._solver.stopping import positive_number

LossName: TypeAlias = str | tuple[str, jax.typing.ArrayLike] | None


def _huber(s: Array) -> Array:
    return jnp.where(s <= 1, s, 2 * jnp.sqrt(jnp.where(s <= 1, 1, s)) - 1)


_SHAPES: dict[str | None, Callable[[Array], Array]]
_SHAPES = {None: lambda s: s, "huber": _huber, "cauchy": jnp.log1p}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    scale: Floats
    """The size of residual at which the loss leaves the parabola."""
    name: str | None = field(metadata={"static": True})

    @classmethod
    def named(cls, loss: LossName, default_scale: float, argument: str = "loss") -> "Loss":
        name, scale = loss if isinstance(loss, tuple) and len(loss) == 2 else (loss, default_scale)
        try:
            if name in list(_SHAPES):
                return cls(positive_number(argument, scale), name)
        except Refusal:
            pass
        expected = 'be None, "huber", "cauchy", or a name and a positive scale like ("huber", 2)'
        raise Refusal(argument, expected, repr(loss))

    def cost(self, squares: Array) -> Array:
        """½ Σ c²ρ(s/c²)."""
        if self.name is None:
            return 0.5 * jnp.sum(squares)
        c = jnp.asarray(self.scale, squares.dtype)
        return 0.5 * c**2 * jnp.sum(_SHAPES[self.name](squares / c**2))

    def slopes(self, squares: Array) -> tuple[Array, Array]:
        """ρ′(s), with which ordinary least squares has the same gradient, and 2ρ″(s)."""
        first, second = jax.jvp(jax.grad(self.cost), (squares,), (jnp.ones_like(squares),))
        return 2 * first, 4 * second
