"""Differential equations on a group, with or without noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import quat, so3
from jaxrot._calling.arrays import (
    ArrayLike,
    as_array,
    as_numbers,
    check_key,
    common_dtype,
    working_dtype,
)
from jaxrot._calling.clock import Clock
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument, reporting, warn, whole
from jaxrot._calling.shapes import batch_shapes, element_shape
from jaxrot._compiler.components import Vec, total
from jaxrot._compiler.layout import stage
from jaxrot._compiler.local_x64 import draw
from jaxrot._compiler.programs import Program, run_compiled
from jaxrot._compiler.sharding import replicated, varying
from jaxrot._compiler.typed import scan
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import norm, sqrt
from jaxrot.curves._motion import bracket
from jaxrot.distributions import IsotropicGaussian
from jaxrot.group import Group

_MOST_KEPT = 16  # So many substeps need no checkpoints between them.
_MOST_ROUNDING = 1e-3  # Of the times in a step, as a share of its length.
_FAR = 10  # With a path so many of its lengths from t = 0, a start at zero would gain a digit.


class _Equation(NamedTuple):
    velocity: Program
    diffusion: Program | None
    key: Array | None

    def depends_on_time(self) -> bool:
        return any(f is not None and f.uses(0) for f in (self.velocity, self.diffusion))


class _Step(NamedTuple):
    """Its length, and the times at its ends and its quarters."""

    h: Array
    times: Vec

    @classmethod
    def of(cls, t: Array, h: Array, end: Array) -> "_Step":
        """No time is past the `end`, where rounding could put it and √t may have no value."""
        times = (t + k / 4 * h for k in range(5))
        held = (jnp.where(jnp.where(h < 0, x < end, x > end), end, x) for x in times)
        # Or the loops over the batch would each work these out again, and not be vectorised.
        (length,), quarters = stage(Vec(h, *held)).split(1)
        return cls(length, quarters)


def _drift(group: Any, velocity: Callable[..., Array], g: Array, step: _Step) -> Array:
    """One step of the fourth-order Runge–Kutta–Munthe-Kaas method, with two brackets."""
    h, (start, _, middle, _, end) = step
    k1 = h * velocity(start, g)
    k2 = h * velocity(middle, group.plus(g, k1 / 2))
    k3 = h * velocity(middle, group.plus(g, k2 / 2 + bracket(group, k1, k2) / 8))
    k4 = h * velocity(end, group.plus(g, k3))
    moved: Array = group.plus(g, (k1 + 2 * (k2 + k3) + k4) / 6 + bracket(group, k1, k4) / 12)
    return moved


def _noise(group: Any, equation: _Equation, key: Array, step: _Step) -> Array:
    """The tangents (2, ..., d) by which the Brownian motion moves in each half of a step."""
    rates = jnp.stack([equation.diffusion(t) for t in step.times])  # type: ignore[misc]
    # If it knew them to be constants, XLA would square them before `norm` has scaled them.
    rates = jax.lax.optimization_barrier(rates)
    # Simpson's rule for the integral of the square.
    sigma = sqrt(abs(step.h) / 12) * norm(Vec(rates[:-2:2], 2 * rates[1::2], rates[2::2]))
    shape = equation.velocity.shapes.shape
    if group is not quat:
        normal = draw(jax.random.normal, key, (2, *shape), sigma.dtype)
        return normal * sigma.reshape(2, *[1] * len(shape))
    # The law is known on SO(3), so a step of any length is exact.
    law = IsotropicGaussian(so3.identity(dtype=sigma.dtype), sigma)
    return jnp.moveaxis(so3.log(law.sample(key, shape[:-1])), -2, 0)


def _solve(
    equation: _Equation, start: Array, clock: Clock, group: Any, substeps: int, dtype: Any
) -> Array:
    # A rotation matrix is carried as a quaternion, which is cheaper to multiply and to project.
    carried: Any = quat if group is so3 else group
    as_given: Any = quat.to_matrix if group is so3 else lambda g: g

    def velocity(t: Array, g: Array) -> Any:
        return equation.velocity(t, as_given(g))

    def step(interval: Any, g: Array, k: Array) -> tuple[Array, None]:
        first, last, span, number = interval
        t = jnp.where(k < substeps, first + span * (k.astype(span.dtype) / substeps), last)
        now = _Step.of(t, jnp.where(k < substeps, span / substeps, 0), last)
        if equation.key is None:
            return carried.project(_drift(carried, velocity, g, now)), None
        key = jax.random.fold_in(jax.random.fold_in(equation.key, number), k)
        before, after = _noise(carried, equation, key, now)  # Strang's splitting.
        g = carried.plus(_drift(carried, velocity, carried.plus(g, before), now), after)
        return carried.project(g), None

    def over(advance: Any, g: Array, items: Any) -> Any:
        """For the backward pass it keeps the elements alone, and works the rest out again."""
        return scan(jax.checkpoint(advance, prevent_cse=False), g, items)

    # In runs of √substeps. Steps of length zero fill up the last.
    run = substeps if substeps <= _MOST_KEPT else math.isqrt(substeps)

    def across(g: Array, interval: Any) -> tuple[Array, Array]:
        def one_run(g: Array, first: Array) -> Any:
            return over(partial(step, interval), g, first + jnp.arange(run, dtype=first.dtype))

        firsts = jnp.arange(0, substeps, run, dtype=jnp.int32)
        if substeps == 1:
            g, _ = step(interval, g, firsts[0])
        else:
            g, _ = one_run(g, firsts[0]) if run == substeps else over(one_run, g, firsts)
        return g, g

    times, spans = total(clock.parts).astype(start.dtype), clock.spans().astype(start.dtype)
    spans = nan_where((spans > 0).any() & (spans < 0).any(), spans)
    if len(clock.parts) > 1 and equation.depends_on_time():  # Traced integers may round to one t.
        spans = nan_where((times[0] == times[-1]) & (spans != 0), spans)
    g = varying(quat.from_matrix(start) if group is so3 else group.project(start), equation, clock)
    _, path = over(
        across, g, (times[:-1], times[1:], spans, jnp.arange(spans.size, dtype=jnp.int32))
    )
    whole_path: Array = as_given(jnp.concatenate([g[None], path]))
    return jnp.moveaxis(whole_path, 0, start.ndim - len(element_shape(group))).astype(dtype)


def _checked_clock(times: ArrayLike) -> Clock:
    array = as_numbers("times", times)[0]
    if array.ndim != 1 or array.size == 0:
        raise BadArgument("times", "have shape (count,), with at least one time", array.shape)
    if is_traced(array):
        return Clock.of(replicated(array))
    t = np.asarray(array)
    in_order = t[1:] >= t[:-1] if t[-1] >= t[0] else t[1:] <= t[:-1]
    for k in np.flatnonzero(~in_order)[:1]:
        raise BadArgument("times", "be monotonic", f"{t[k]} then {t[k + 1]} at index {k}")
    return Clock.of(t)


def _check_resolution(times: ArrayLike, substeps: int, dtype: Any) -> None:
    """The functions get t in `dtype`, which far from zero may not tell one step from the next."""
    if is_traced(given := as_numbers("times", times)[0]):
        return
    t = np.asarray(given)
    span, size = float(t.max() - t.min()), abs(t.astype(float)).max()
    if span == 0 or size < _FAR * span:
        return
    gap = float(np.spacing(dtype.type(size)))
    got = f"times from {t[0]} to {t[-1]}, which {dtype} rounds to multiples of {gap:.3g}"
    cure = "Subtract the first time, from `times` and in the functions of t"
    if gap > span:
        raise BadArgument("times", "keep their digits", f"{got}. {cure}")
    if gap > _MOST_ROUNDING * span / ((len(t) - 1) * substeps):
        warn(f"curves.flow: got {got}. {cure}")


def _traced_diffusion(diffusion: Any, key: Array | None, t: Array) -> Program:
    if key is None:
        raise BadArgument("key", "be given if there is `diffusion`", None)
    check_key(key)

    def at(t: Array) -> Array:
        value = as_array("diffusion", diffusion(t) if callable(diffusion) else diffusion)[0]
        if value.ndim:
            raise BadArgument("diffusion", "be a number, or give one", f"shape {value.shape}")
        return jnp.asarray(value, t.dtype)

    return Program.of(at, t, reads=diffusion)


@reporting
def flow(
    group: Group,
    velocity: Callable[[Array, Array], ArrayLike],
    start: ArrayLike,
    times: ArrayLike,
    *,
    substeps: int = 1,
    diffusion: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    key: Array | None = None,
) -> Array:
    """The solution (..., count, *element) of dg = g·(velocity(t, g) dt + diffusion(t) ∘ dW).

    Without noise it has order four. It is differentiable in the start, the times and all that the
    two functions close over. A gradient keeps the results, and about 2√substeps more elements.

    Args:
        group: Any group of a fixed size.
        velocity: Gives the body velocities (..., d) of the whole batch, or one (d,) for all.
        start: The elements at the first time.
        times: (count,), increasing or decreasing. The functions are called only within them, and
            get t in the start's dtype. If they use it, count real clocks from their first time.
        substeps: How many steps lead from each time to the next.
        diffusion: A number or a function of t. On `so3` and `quat`, the noise alone gives
            `IsotropicGaussian` with σ² = |∫ diffusion² dt| exactly, however long the steps are.
        key: For the noise.

    >>> path = flow(so3, lambda t, R: jnp.array([0, 0, 2 * t]), so3.identity(), [0, 0.5, 1])
    >>> so3.angle(path).round(4)
    Array([0.  , 0.25, 1.  ], dtype=float32)
    """
    substeps, clock = whole("substeps", substeps, minimum=1), _checked_clock(times)
    given, typed = as_array("start", start)
    batch = batch_shapes({"start": given}, {"start": element_shape(group)})["start"]
    dtype = common_dtype([given.dtype] * typed)
    g = varying(jnp.asarray(given, working_dtype(dtype)), everywhere=True)
    t = varying(jnp.zeros((), g.dtype), clock)
    shape = (*batch, jax.eval_shape(group.adjoint, g).shape[-1])
    if not callable(velocity):
        raise BadArgument("velocity", "be a function of (t, g)", type(velocity).__name__, TypeError)

    def checked_velocity(t: Array, g: Array) -> Array:
        v = as_array("velocity", velocity(t, g))[0]
        if v.shape not in (shape, shape[-1:]):
            raise BadArgument("velocity", f"give an array of shape {shape}", v.shape)
        return jnp.broadcast_to(jnp.asarray(v, g.dtype), shape)

    noise = (None, None) if diffusion is None else (_traced_diffusion(diffusion, key, t), key)
    equation = _Equation(Program.of(checked_velocity, t, g), *noise)
    if equation.depends_on_time():
        _check_resolution(times, substeps, g.dtype)
    return run_compiled(_solve, equation, g, clock, group=group, substeps=substeps, dtype=dtype)
