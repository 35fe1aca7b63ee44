"""Differential equations on groups, with or without noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import quat, so3
from jaxrot._calling.arrays import ArrayLike, as_numbers, check_key, working_dtype
from jaxrot._calling.clock import FAR, Clock, refuse_blurred
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument, one_of, reporting, static_int
from jaxrot._compiler.components import total
from jaxrot._compiler.programs import Program, run_compiled
from jaxrot._compiler.sharding import replicated, varying
from jaxrot._compiler.typed import scan
from jaxrot._families import proper
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps
from jaxrot.curves._state import Layout, State, first_carry, next_carry
from jaxrot.curves._steps import METHODS, Step, Sum

_MOST_KEPT = 16  # So many substeps need no checkpoints between them.
_MOST_ROUNDING = 1e-3  # Of the times in a step, as a share of its length.

_Reached = tuple[list[Any], Any]
"""The state, with an element of each group, and the user's carry."""


class _Equation(NamedTuple):
    velocity: Program
    diffusion: Program | None
    key: Any

    def depends_on_time(self) -> bool:
        return any(f is not None and f.uses(0) for f in (self.velocity, self.diffusion))


def _in_loop(group: Any, start: Array) -> tuple[Any, Any, Callable[[Any], Array]]:
    """The group that the loop works in, the start as an element of it, and the way back."""
    if group is None:
        return Sum, Sum(start, jnp.zeros_like(start)), lambda x: x.value
    if group is so3:  # A quaternion is cheaper to multiply and to project.
        return quat, quat.from_matrix(start), quat.to_matrix
    return group, group.project(proper(group, start)), lambda g: g


def _blurs_steps(times: Any, spans: Any, substeps: int) -> Any:
    """The functions get t in the dtype of `times`, which far from zero may be too coarse."""
    span, size = abs(spans.sum()), abs(times).max()
    step = span / max(spans.size * substeps, 1)
    return (span > 0) & (size > FAR * span) & (size * eps(times) / 2 > _MOST_ROUNDING * step)


def _solve(
    equation: _Equation,
    start: list[Array],
    carry: Any,
    clock: Clock,
    leaves: tuple[Layout, ...],
    method: str,
    substeps: int,
    dtype: Any,
) -> list[Array]:
    groups, initial, ways_back = zip(*map(_in_loop, (x.group for x in leaves), start), strict=True)

    def as_given(state: list[Any]) -> list[Array]:
        return [back(g) for back, g in zip(ways_back, state, strict=True)]

    def velocity(t: Array, state: list[Any], carry: Any) -> Any:
        return equation.velocity(t, as_given(state), carry)

    def step(interval: Any, k: Array, before: _Reached) -> _Reached:
        (first, last, span, number), (state, carry) = interval, before
        t = first + span * (k.astype(span.dtype) / substeps)
        now = Step.of(METHODS[method], groups, t, span / substeps, last)
        if equation.diffusion is None:
            state, carry = now.drift(velocity, state, carry)
        else:
            key = jax.random.fold_in(jax.random.fold_in(equation.key, number), k)
            noise = now.noise(equation.diffusion, key, [x.tangent for x in leaves])
            # Strang's splitting has half of the noise on each side. Euler's has it all at the end.
            if len(now.method.noises) == 2:
                state = now.shaken(state, noise, 0)
            state, carry = now.drift(velocity, state, carry)
            state = now.shaken(state, noise, -1)
        return [group.project(g) for group, g in zip(groups, state, strict=True)], carry

    def over(advance: Any, reached: _Reached, items: Any) -> Any:
        """For the backward pass it keeps the states alone, and works the rest out again."""
        return scan(jax.checkpoint(advance, prevent_cse=False), reached, items)

    # In runs of √substeps, of which the last may have steps to skip.
    run = substeps if substeps <= _MOST_KEPT else math.isqrt(substeps)

    def across(reached: _Reached, interval: Any) -> tuple[_Reached, list[Any]]:
        def one_step(reached: _Reached, k: Array) -> tuple[_Reached, None]:
            take = partial(step, interval, k)
            if substeps % run == 0:
                return take(reached), None
            return lax.cond(k < substeps, take, tuple, reached), None

        def one_run(reached: _Reached, first: Array) -> Any:
            return over(one_step, reached, first + jnp.arange(run, dtype=first.dtype))

        firsts = jnp.arange(0, substeps, run, dtype=jnp.int32)
        if run == substeps:
            reached, _ = (one_step if run == 1 else one_run)(reached, firsts[0])
        else:
            reached, _ = over(one_run, reached, firsts)
        return reached, reached[0]

    times, spans = (x.astype(start[0].dtype) for x in (total(clock.parts), clock.spans()))
    is_bad = ((spans > 0).any() & (spans < 0).any()) | clock.blurs()
    if equation.depends_on_time():
        is_bad |= _blurs_steps(times, spans, substeps)
    spans = nan_where(is_bad, spans)
    state = varying(list(initial), equation, clock)
    intervals = times[:-1], times[1:], spans, jnp.arange(spans.size, dtype=jnp.int32)
    _, later = over(across, (state, carry), intervals)
    paths = as_given(jax.tree.map(lambda g, rest: jnp.concatenate([g[None], rest]), state, later))
    return [
        jnp.moveaxis(path, 0, leaf.batch_rank).astype(dtype)
        for path, leaf in zip(paths, leaves, strict=True)
    ]


def _checked_clock(times: ArrayLike) -> Clock:
    array = as_numbers("times", times)[0]
    if array.ndim != 1 or array.size == 0:
        raise BadArgument("times", "have shape (count,), with at least one time", array.shape)
    if is_traced(array):
        return Clock.of(replicated(array))
    t = np.asarray(array)
    in_order = t[1:] >= t[:-1] if t[-1] >= t[0] else t[1:] <= t[:-1]
    if not in_order.all():
        k = in_order.argmin()
        raise BadArgument("times", "be monotonic", f"{t[k]} then {t[k + 1]} at index {k}")
    refuse_blurred(t)
    return Clock.of(t)


def _check_resolution(clock: Clock, substeps: int, dtype: Any) -> None:
    if is_traced(clock):
        return
    t = total(part.astype(float) for part in clock.parts).astype(dtype)
    if _blurs_steps(t, clock.spans().astype(dtype), substeps):
        gap = np.spacing(abs(t).max())
        got = f"times near {t[0]:.6g}, which {dtype} rounds to multiples of {gap:.3g}"
        cure = "Subtract the first time, from `times` and in the functions of t"
        raise BadArgument("times", "keep their digits", f"{got}. {cure}")


@reporting
def flow(
    group: Any,
    velocity: Callable[..., Any],
    start: Any,
    times: ArrayLike,
    *,
    substeps: int = 1,
    method: str = "rk4",
    diffusion: Any = None,
    key: Array | None = None,
    carry: Any = None,
) -> Any:
    """The solution (..., count, *element) of dg = g·(velocity(t, g) dt + diffusion(t) ∘ dW).

    It is differentiable in the start, the times and all that the two functions close over. A
    gradient keeps the results, and about 2√substeps more states.

    Args:
        group: Any group of a fixed size, None for an ordinary array, or a pytree prefix of `start`,
            as in the module's help. The result is a tree like `start`.
        velocity: Gives the body velocities (..., d) of the whole batch, or one (d,) for all. For a
            tree it gives a tree of these, with the plain rates of the ordinary arrays.
        start: The state at the first time.
        times: (count,), increasing or decreasing. The functions are called only within them, and
            get t in the start's dtype. If they use it, count real clocks from their first time.
        substeps: How many steps lead from each time to the next.
        method: "euler", "midpoint" or "rk4". Without noise they have the orders 1, 2 and 4, and
            call `velocity` that often in a step. Only "rk4" calls a function at a step's end.
        diffusion: An array that broadcasts against the velocities, a pytree prefix of such arrays
            or None, or a function of t that gives either. On `so3` and `quat`, if it is the same
            on each axis, the noise alone gives `IsotropicGaussian` with σ² = |∫ diffusion² dt|,
            however long the steps are.
        key: For the noise.
        carry: A pytree that each call of `velocity` hands to the next, such as a network's last
            prediction. With it, `velocity(t, g, carry)` gives the velocities and the next carry.

    >>> path = flow(so3, lambda t, R: jnp.array([0, 0, 2 * t]), so3.identity(), [0, 0.5, 1])
    >>> so3.angle(path).round(4)
    Array([0.  , 0.25, 1.  ], dtype=float32)
    """
    substeps, clock = static_int("substeps", substeps, minimum=1), _checked_clock(times)
    one_of("method", method, METHODS)
    state = State.of(group, start)
    t = varying(jnp.zeros((), working_dtype(state.dtype)), clock)
    if not callable(velocity):
        raise BadArgument("velocity", "be a function of (t, g)", type(velocity).__name__, TypeError)
    carry = first_carry(carry)

    def checked(t: Array, g: Any, carry: Any) -> tuple[list[Array], Any]:
        if carry is None:
            return state.velocities(velocity(t, g)), None
        if not isinstance(pair := velocity(t, g, carry), tuple | list) or len(pair) != 2:
            expected = "give a pair, of the velocities and the next carry"
            raise BadArgument("velocity", expected, f"{len(jax.tree.leaves(pair))} array(s)")
        return state.velocities(pair[0]), next_carry(pair[1], carry)

    drift = Program.of(checked, t, state.tree, carry)
    equation = _Equation(drift, None, None)
    if diffusion is not None:
        if key is None:
            raise BadArgument("key", "be given if there is `diffusion`", None)
        check_key(key)
        rates = Program.of(partial(state.diffusions, diffusion), t, reads=diffusion)
        equation = _Equation(drift, rates, key)
    if equation.depends_on_time():
        _check_resolution(clock, substeps, t.dtype)
    arrays, structure = jax.tree.flatten(state.tree)
    options = {"leaves": state.leaves, "method": method, "substeps": substeps, "dtype": state.dtype}
    paths = run_compiled(_solve, equation, arrays, carry, clock, **options)
    return jax.tree.unflatten(structure, paths)
