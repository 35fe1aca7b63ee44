"""SciPy's `Slerp` and `RotationSpline`. Times keep their digits, as in `curves`."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrot import curves, quat, so3
from jaxrot._calling.arrays import ArrayLike, as_numbers
from jaxrot._calling.clock import KEEP_DIGITS, Clock
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.exports import exportable
from jaxrot._compiler.context import is_traced, jit
from jaxrot._compiler.fusion.components import total
from jaxrot._compiler.fusion.layout import join
from jaxrot._compiler.programs.reuse import run_compiled
from jaxrot._formulas import quaternion
from jaxrot._formulas.interpolation import hermite, locate, smooth_slopes
from jaxrot._kernels.rotations import read_quaternion
from jaxrot.compat._batch import unless
from jaxrot.compat._rotation import Rotation


def _clock(times: Any) -> Clock:
    try:
        return Clock.of(as_numbers("times", times)[0])
    except BadArgument as refusal:
        raise refusal.kind(str(refusal)) from None


@jit()
def _turns_between(q: Array) -> Array:
    return join(quaternion.difference(read_quaternion(q[1:]), read_quaternion(q[:-1])))


class _Keyframes:
    """A pytree of times, rotations, and the rotation vector from each to the next."""

    def __init__(self, times: ArrayLike, rotations: Rotation) -> None:
        if not isinstance(rotations, Rotation):
            raise TypeError("`rotations` must be a `Rotation` instance.")
        if len(rotations.shape) != 1 or len(rotations) < 2:
            raise ValueError("`rotations` must be a sequence of at least 2 rotations.")
        self._clock, self._keyframes = _clock(times), rotations
        if self._clock.shape != rotations.shape:
            raise ValueError(f"Expected times of shape {rotations.shape}, got {self._clock.shape}.")
        steps = Rotation._of(_turns_between(rotations._array)).as_rotvec()
        disordered = ~(self._clock.spans() > 0)
        self._steps = unless(disordered, "Times must be in strictly increasing order.", steps)

    def __init_subclass__(cls) -> None:
        def unflatten(_: None, children: Any) -> Any:
            vars(new := object.__new__(cls)).update(children[0])
            return new

        jax.tree_util.register_pytree_node(cls, lambda x: ((vars(x),), None), unflatten)
        exportable(cls)

    @property
    def times(self) -> Any:
        """The keyframes' times."""
        return total(x if is_traced(x) else np.asarray(x, float) for x in self._clock.parts)

    def _locate(self, times: ArrayLike) -> tuple[Array, Array]:
        if len((t := _clock(times)).shape) > 1:
            raise ValueError("`times` must be at most 1-dimensional.")
        segment, u, is_blurred = _located(self._clock, t, self._steps.dtype)
        return segment, unless(is_blurred, f"Rounding has spoiled the times. {KEEP_DIGITS}.", u)

    def _at(self, segment: Array, tangent: Array) -> Rotation:
        return self._keyframes[segment] * Rotation.from_rotvec(tangent)


@jit("dtype")
def _located(times: Clock, t: Clock, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    times = times[(None,) * len(t.shape)]
    return *locate(times, t, dtype), times.blurs(t[..., None])


class Slerp(_Keyframes):
    """The geodesic from each of the `rotations` (n,) to the next, at the `times` (n,).

    It refuses times outside their range.
    """

    @classmethod
    def init(cls, times: ArrayLike, rotations: Rotation) -> Self:
        """The constructor, as `jax.scipy` spells it."""
        return cls(times, rotations)

    @property
    def timedelta(self) -> Array:
        """From each time to the next."""
        return self._clock.spans()

    @property
    def rotations(self) -> Rotation:
        """The start of each segment."""
        return self._keyframes[:-1]

    @property
    def rotvecs(self) -> Array:
        """The rotation vector along each segment."""
        return self._steps

    def __call__(self, times: ArrayLike) -> Rotation:
        """The rotations at one time, or at a vector of them."""
        segment, u = self._locate(times)
        u = unless(
            (u < 0) | (u > 1), "Interpolation times must be within the range of the keyframes.", u
        )
        return self._at(segment, u * self._steps[segment])


class RotationSpline(_Keyframes):
    """The curve of `curves.spline` through the `rotations` (n,) at the `times` (n,).

    Beyond their range it continues its first and last cubics.
    """

    def __init__(self, times: ArrayLike, rotations: Rotation) -> None:
        super().__init__(times, rotations)
        self._spans = jnp.asarray(self._clock.spans(), self._steps.dtype)[:, None]
        self._slopes = run_compiled(_slopes, self._steps, self._spans)

    @property
    def rotations(self) -> Rotation:
        """The keyframes."""
        return self._keyframes

    def __call__(self, times: ArrayLike, order: int = 0) -> Any:
        """The rotations, or for order 1 and 2 the body's angular velocity and acceleration."""
        if order not in (0, 1, 2):
            raise ValueError("`order` must be 0, 1 or 2.")
        return run_compiled(RotationSpline._derivative, self, *self._locate(times), order=order)

    def _derivative(self, segment: Array, u: Array, order: int) -> Any:
        steps, *slopes = (x[(None,) * segment.ndim] for x in (self._steps, *self._slopes))

        def tangent(later: Array) -> Array:
            return hermite(u + later / self._spans[segment], segment, steps, slopes)

        now = jnp.zeros((), u.dtype)
        if order == 0:
            return self._at(segment, tangent(now))
        rate = partial(curves.velocity, quat, lambda later: quat.exp(tangent(later)))
        return rate(now) if order == 1 else jax.jvp(rate, (now,), (now + 1,))[1]


def _slopes(steps: Array, spans: Array) -> tuple[Array, Array]:
    return smooth_slopes(so3, steps, spans)
