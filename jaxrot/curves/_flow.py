"""Differential equations on groups, with or without noise.

The state is a pytree of group elements and ordinary arrays. A step is a Runge–Kutta–Munthe-Kaas
method for the drift, which never leaves the group, with the noise around it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import quat, so3
from jaxrot._calling.arrays import (
    AnyArray,
    ArrayLike,
    Tree,
    as_array,
    as_numbers,
    check_key,
    common_dtype,
    velocity_shape,
    working_dtype,
)
from jaxrot._calling.clock import FAR, Clock, refuse_blurred
from jaxrot._calling.errors import BadArgument, one_of, reporting, static_int
from jaxrot._calling.prefixes import leaf_names, spread_prefix
from jaxrot._compiler.context import is_traced, scan
from jaxrot._compiler.fusion.components import Vec, total
from jaxrot._compiler.fusion.layout import stage
from jaxrot._compiler.programs.local_x64 import draw
from jaxrot._compiler.programs.reuse import Program, run_compiled
from jaxrot._compiler.programs.sharding import replicated, varying
from jaxrot._families import AnyGroup, Groups, proper
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, norm, sqrt
from jaxrot.curves import _motion
from jaxrot.curves._trees import leaves_of
from jaxrot.distributions import IsotropicGaussian
from jaxrot.group import Group

_MOST_KEPT = 16  # So many substeps need no checkpoints between them.
_MOST_ROUNDING = 1e-3  # Of the times in a step, as a share of its length.

_Reached = tuple[list[Any], Any]
"""The state, with an element of each group, and the user's carry."""


class Layout(NamedTuple):
    """What stays fixed about one array of the state."""

    group: AnyGroup
    """None for an ordinary array."""
    batch_rank: int
    """How many axes come before that of the times."""
    tangent: tuple[int, ...]
    """The shape of its velocity."""


class State(NamedTuple):
    """A checked start. Its arrays are in the dtype to compute in, and `dtype` is the result's."""

    tree: Tree
    leaves: tuple[Layout, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, group: Groups, start: Tree) -> "State":
        given, structure = leaves_of(group, "start", start, counted=False)
        numbers = [as_array(x.name, x.value) for x in given]
        dtype = common_dtype([x.dtype for x, typed in numbers if typed])
        arrays = [
            varying(jnp.asarray(x, working_dtype(dtype)), everywhere=True) for x, _ in numbers
        ]
        batches = [None if x.group is None else x.batch() for x in given]
        shared_rank = min((len(batch) for batch in batches if batch is not None), default=0)
        leaves = tuple(
            Layout(None, min(shared_rank, len(x.shape)), x.shape)
            if batch is None
            else Layout(x.group, len(batch), batch + velocity_shape(x.group))
            for x, batch in zip(given, batches, strict=True)
        )
        return cls(structure.unflatten(arrays), leaves, dtype)

    def velocities(self, given: Tree) -> list[Array]:
        """What `velocity` gave, as a whole tangent for each leaf."""
        parts, found = spread_prefix("velocity", given, self.tree, "`start`"), []
        for (value, is_own, name), leaf in zip(parts, self.leaves, strict=True):
            expected = f"give an array of shape {leaf.tangent}"
            if not is_own or value is None:
                got = "None" if value is None else "one value for its branch"
                raise BadArgument(name, expected, got)
            v = as_array(name, value)[0]
            if v.shape not in (leaf.tangent, leaf.tangent[leaf.batch_rank :]):
                raise BadArgument(name, expected, v.shape)
            found.append(jnp.broadcast_to(jnp.asarray(v, working_dtype(self.dtype)), leaf.tangent))
        return found

    def diffusions(self, given: Tree, t: Array) -> list[Array | None]:
        """For each leaf None, or its diffusion at t with the rank of its tangent."""

        def at_t(x: Tree) -> Tree:
            return x(t) if callable(x) else x

        def checked(value: Tree, name: str, shape: tuple[int, ...]) -> Array:
            rate = jnp.asarray(as_array(name, value)[0], t.dtype)
            sizes = zip(reversed(rate.shape), reversed(shape), strict=False)
            if rate.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
                expected = f"broadcast to the tangents' shape {shape}. For each item, use (..., 1)"
                raise BadArgument(name, expected, f"shape {rate.shape}")
            return rate[(None,) * (len(shape) - rate.ndim)]

        parts = spread_prefix("diffusion", at_t(given), self.tree, "`start`")
        return [
            None if value is None else checked(at_t(value), name, leaf.tangent)
            for (value, _, name), leaf in zip(parts, self.leaves, strict=True)
        ]


def _first_carry(carry: Tree) -> Tree:
    """Its leaves as arrays of fixed dtypes, which a loop can keep."""

    def leaf(x: ArrayLike) -> Array:
        return varying(jnp.asarray(x, jnp.asarray(x).dtype), everywhere=True)

    return jax.tree.map(leaf, carry)


def _next_carry(given: Tree, carry: Tree) -> Tree:
    """What `velocity` gave for the carry, which must be shaped and typed as it is."""
    names, leaves = leaf_names("carry", carry), jax.tree.leaves(carry)
    structure: Any = jax.tree.structure(carry)
    if structure != jax.tree.structure(given):
        changed = set(names) ^ set(leaf_names("carry", given))
        got = f"a change at {min(changed)}" if changed else f"a {type(given).__name__}"
        raise BadArgument("velocity", "keep the structure of `carry`", got)
    for name, old, new in zip(names, leaves, map(jnp.asarray, jax.tree.leaves(given)), strict=True):
        if (new.shape, new.dtype) != (old.shape, old.dtype):
            expected = f"keep `{name}` as {old.dtype} of shape {old.shape}"
            raise BadArgument("velocity", expected, f"{new.dtype} of shape {new.shape}")
    return _first_carry(given)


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
_METHODS = {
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


def _brownian(group: Group, key: Array, sigma: Array, shape: tuple[int, ...]) -> Array:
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
        self, velocity: Callable[..., tuple[list[Array], Any]], start: list[Any], carry: Tree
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


class _Equation(NamedTuple):
    velocity: Program
    diffusion: Program | None
    key: Any

    def depends_on_time(self) -> bool:
        return any(f is not None and f.uses(0) for f in (self.velocity, self.diffusion))


def _in_loop(group: AnyGroup, start: Array) -> tuple[Any, Any, Callable[[Any], Array]]:
    """The group that the loop works in, the start as an element of it, and the way back."""
    if group is None:
        return Sum, Sum(start, jnp.zeros_like(start)), lambda x: x.value
    if group is so3:  # A quaternion is cheaper to multiply and to project.
        return quat, quat.from_matrix(start), quat.to_matrix
    return group, group.project(proper(group, start)), lambda g: g


def _blurs_steps(times: Any, spans: AnyArray, substeps: int) -> AnyArray:
    """The functions get t in the dtype of `times`, which far from zero may be too coarse."""
    span, size = abs(spans.sum()), abs(times).max()
    step = span / max(spans.size * substeps, 1)
    return (span > 0) & (size > FAR * span) & (size * eps(times) / 2 > _MOST_ROUNDING * step)


def _solve(
    equation: _Equation,
    start: list[Array],
    carry: Tree,
    clock: Clock,
    leaves: tuple[Layout, ...],
    method: str,
    substeps: int,
    dtype: np.dtype[Any],
) -> list[Array]:
    groups, initial, ways_back = zip(*map(_in_loop, (x.group for x in leaves), start), strict=True)

    def as_given(state: list[Any]) -> list[Array]:
        return [back(g) for back, g in zip(ways_back, state, strict=True)]

    def velocity(t: Array, state: list[Any], carry: Tree) -> Any:
        return equation.velocity(t, as_given(state), carry)

    def step(interval: tuple[Array, ...], k: Array, before: _Reached) -> _Reached:
        (first, last, span, number), (state, carry) = interval, before
        t = first + span * (k.astype(span.dtype) / substeps)
        now = Step.of(_METHODS[method], groups, t, span / substeps, last)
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

    def over(advance: Any, reached: _Reached, items: Tree) -> Any:
        """For the backward pass it keeps the states alone, and works the rest out again."""
        return scan(jax.checkpoint(advance, prevent_cse=False), reached, items)

    # In runs of √substeps, of which the last may have steps to skip.
    run = substeps if substeps <= _MOST_KEPT else math.isqrt(substeps)

    def across(reached: _Reached, interval: tuple[Array, ...]) -> tuple[_Reached, list[Any]]:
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


def _check_resolution(clock: Clock, substeps: int, dtype: np.dtype[Any]) -> None:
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
    group: Groups,
    velocity: Callable[..., Any],
    start: Tree,
    times: ArrayLike,
    *,
    substeps: int = 1,
    method: str = "rk4",
    diffusion: Tree = None,
    key: Array | None = None,
    carry: Tree = None,
) -> Tree:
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
    one_of("method", method, _METHODS)
    state = State.of(group, start)
    t = varying(jnp.zeros((), working_dtype(state.dtype)), clock)
    if not callable(velocity):
        raise BadArgument("velocity", "be a function of (t, g)", type(velocity).__name__, TypeError)
    carry = _first_carry(carry)

    def checked(t: Array, g: Tree, carry: Tree) -> tuple[list[Array], Any]:
        if carry is None:
            return state.velocities(velocity(t, g)), None
        if not isinstance(pair := velocity(t, g, carry), tuple | list) or len(pair) != 2:
            expected = "give a pair, of the velocities and the next carry"
            raise BadArgument("velocity", expected, f"{len(jax.tree.leaves(pair))} array(s)")
        return state.velocities(pair[0]), _next_carry(pair[1], carry)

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
