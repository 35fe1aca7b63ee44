"""One step of a flow: a Runge–Kutta–Munthe-Kaas method for the drift, and the noise around it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import quat, so3
from jaxrot._compiler.components import Vec
from jaxrot._compiler.layout import stage
from jaxrot._compiler.local_x64 import draw
from jaxrot._formulas.scaling import eps, norm, sqrt
from jaxrot.curves import _motion
from jaxrot.distributions import IsotropicGaussian


class Sum(NamedTuple):
    """An ordinary array, with what rounding took from it, so that small steps add up (Kahan)."""

    value: Array
    lost: Array

    def plus(self, v: Array) -> "Sum":
        step = v + self.lost
        value = self.value + step
        return Sum(value, lax.stop_gradient(step - (value - self.value)))

    def project(self) -> "Sum":
        return self


class Method(NamedTuple):
    """Its times are fractions of a step."""

    stages: Sequence[tuple[float, Callable[..., Array]]]
    """When to find the next k = h·velocity, and from the ks so far, where to go from the start."""
    noises: Sequence[Sequence[float]]
    """For each part of the step that has a noise of its own, when to call `diffusion`."""
    weights: Sequence[float]
    """How much each of these calls counts in its part's variance."""


def _last_stage(bracket: Callable[..., Array], k1: Array, k2: Array, k3: Array, k4: Array) -> Array:
    return (k1 + 2 * (k2 + k3) + k4) / 6 + bracket(k1, k4) / 12


# Gauss's two points are as exact as Simpson's three, and stay clear of the ends.
_EARLY, _LATE = 0.5 - 12**-0.5, 0.5 + 12**-0.5
METHODS = {
    "euler": Method([(0, lambda _, k1: k1)], [(_EARLY, _LATE)], (1, 1)),
    "midpoint": Method(
        [(0, lambda _, k1: k1 / 2), (0.5, lambda _, k1, k2: k2)],
        [(start + _EARLY / 2, start + _LATE / 2) for start in (0, 0.5)],
        (1, 1),
    ),
    "rk4": Method(
        [
            (0, lambda _, k1: k1 / 2),
            (0.5, lambda bracket, k1, k2: k2 / 2 + bracket(k1, k2) / 8),
            (0.5, lambda _, k1, k2, k3: k3),
            (1, _last_stage),
        ],
        [(0, 0.25, 0.5), (0.5, 0.75, 1)],
        (1, 4, 1),
    ),
}


def _bracket(group: Any, a: Array, b: Array) -> Array:
    return jnp.zeros_like(a) if group is Sum else _motion.bracket(group, a, b)


def _brownian(group: Any, key: Array, sigma: Array, shape: tuple[int, ...]) -> Array:
    """Tangents (parts, *shape) of Brownian motions with the deviations `sigma`, of that rank."""
    if group is not quat:
        return sigma * draw(jax.random.normal, key, (len(sigma), *shape), sigma.dtype)
    # The law is known on SO(3), so a step of any length is exact if the axes are alike.
    is_isotropic = sigma.shape[-1] == 1
    least = sigma if is_isotropic else jnp.maximum(sigma.min(-1, keepdims=True), eps(sigma))
    mean = so3.identity((*shape[:-1], 1), sigma.dtype)
    turns = IsotropicGaussian(mean, jnp.moveaxis(least[..., 0], 0, -1)).sample(key)
    v = jnp.moveaxis(so3.log(turns), -2, 0)
    return v if is_isotropic else v * (sigma / least)


class Step(NamedTuple):
    """A step of length h, for a state that is a list with an element of each group."""

    method: Method
    groups: Sequence[Any]
    h: Array
    times: dict[float, Array]

    @classmethod
    def of(cls, method: Method, groups: Sequence[Any], t: Array, h: Array, end: Array) -> "Step":
        """No time is past the `end`, where rounding could put it and √t may have no value."""
        fractions = sorted({x for x, _ in method.stages}.union(*method.noises))
        times = (t + x * h for x in fractions)
        held = (jnp.where(jnp.where(h < 0, x < end, x > end), end, x) for x in times)
        # Or the loops over the batch would each work these out again, and not be vectorised.
        length, *staged = stage(Vec(h, *held))
        return cls(method, groups, length, dict(zip(fractions, staged, strict=True)))

    def drift(
        self, velocity: Callable[..., tuple[list[Array], Any]], start: list[Any], carry: Any
    ) -> tuple[list[Any], Any]:
        state, ks = start, []
        for fraction, tangent in self.method.stages:
            rates, carry = velocity(self.times[fraction], state, carry)
            ks.append([self.h * v for v in rates])
            state = [
                group.plus(g, tangent(partial(_bracket, group), *k))
                for group, g, *k in zip(self.groups, start, *ks, strict=True)
            ]
        return state, carry

    def noise(
        self, diffusion: Callable[[Array], list[Any]], key: Array, shapes: Sequence[tuple[int, ...]]
    ) -> list[Array | None]:
        """For each leaf None, or the tangents by which it moves in each part of the step."""
        _, parts, weights = self.method
        scale = sqrt(abs(self.h) / (len(parts) * sum(weights)))
        rates = {x: diffusion(self.times[x]) for x in sorted(set().union(*parts))}
        # If it knew them to be constants, XLA would square them before `norm` has scaled them.
        rates = lax.optimization_barrier(rates)

        def of_leaf(k: int, key: Array) -> Array | None:
            nodes = [[rates[x][k] for x in node] for node in zip(*parts, strict=True)]
            if nodes[0][0] is None:
                return None
            terms = (w**0.5 * jnp.stack(x) for w, x in zip(weights, nodes, strict=True))
            return _brownian(self.groups[k], key, scale * norm(Vec(*terms)), shapes[k])

        keys = [key] if len(shapes) == 1 else jax.random.split(key, len(shapes))
        return [of_leaf(*pair) for pair in enumerate(keys)]

    def shaken(self, state: list[Any], noise: Sequence[Array | None], part: int) -> list[Any]:
        each = zip(self.groups, state, noise, strict=True)
        return [g if v is None else group.plus(g, v[part]) for group, g, v in each]
