"""The motion between the cuts of a stream, and how errors in the readings change it.

A stream is cut into pieces that each lie in one sample and in one interval. Pieces are laid out in
short blocks, which never straddle a cut. However ragged the intervals are, all blocks can then be
worked through side by side.

Throughout, a is the specific force, ω the angular velocity, and h the length of a piece of time.
"""

from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.clock import Clock
from jaxrot._compiler.fusion.components import Mat, Vec, select, total
from jaxrot._compiler.fusion.layout import hint, join, vector
from jaxrot._compiler.fusion.loops import stored
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas import jacobians, quaternion, vectors
from jaxrot._formulas.scaling import length_correction
from jaxrot._kernels import rotations
from jaxrot._kernels.running import running_products

_LONGEST_BLOCK = 16  # A block's pieces are taken one after another, so this bounds the depth.

Parts = TypeVar("Parts")
# Gauss and Legendre's rule on [0, 1]. Three nodes are exact for a piece that does not turn.
_NODES, _WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), (5 / 18, 8 / 18, 5 / 18)


class Pieces(NamedTuple):
    """Blocks are in the order of time. Pieces of span zero fill them up."""

    sample: Array
    """(pieces in a block, blocks): the sample that each piece lies in."""
    span: Array
    """The same shape: how long each piece lasts."""
    interval: Array
    """(blocks,): the interval that each block lies in."""
    is_first: Array
    """(blocks,): whether it starts its interval."""
    last: Array
    """For each interval, its last block."""


def _samples_at(times: Clock, cuts: Clock) -> Array:
    """For each cut the last sample that does not start after it, by bisection on all the digits."""
    samples = times.shape[0] - 1

    def halve(k: Array, low: Array) -> Array:
        middle = jnp.minimum(low + (reach >> k.astype(low.dtype)), samples - 1)
        return jnp.where(cuts - times[middle] >= 0, middle, low)

    depth = samples.bit_length()
    reach = jnp.int32(2 ** (depth - 1))
    first = varying(jnp.zeros(cuts.shape, jnp.int32), times, cuts)
    return lax.fori_loop(0, depth, halve, first)


def cut(times: Clock, cuts: Clock) -> Pieces:
    """The pieces of a stream. The cuts must lie within the times, and neither may decrease."""
    spans, at = times.spans(), _samples_at(times, cuts)
    count = len(at) - 1
    # Each interval pads its last block. At half a mean interval, that adds at most half the work.
    length = max(1, min(_LONGEST_BLOCK, len(spans) // (2 * count)))
    sizes = (at[1:] - at[:-1]) // length + 1
    ends, block = jnp.cumsum(sizes), jnp.arange(len(spans) // length + count, dtype=at.dtype)
    interval = jnp.repeat(jnp.arange(count, dtype=at.dtype), sizes, total_repeat_length=len(block))
    first, final, place = at[interval], at[interval + 1], block - (ends - sizes)[interval]
    sample = (first + length * place)[None] + jnp.arange(length, dtype=at.dtype)[:, None]

    # Measured from the start of the sample, so that a long stream loses no digits.
    offsets = (cuts - times[at]).astype(spans.dtype)
    begin = jnp.where(sample == first[None], offsets[interval][None], 0)
    end = jnp.where(
        sample == final[None], offsets[interval + 1][None], spans.take(sample, mode="clip")
    )
    span = jnp.where(sample <= final[None], end - begin, 0)
    return Pieces(jnp.minimum(sample, len(spans) - 1), span, interval, place == 0, ends - 1)


class Increment(NamedTuple):
    """The motion over some span of time, without gravity, in the body frame at its start."""

    turn: Vec
    velocity: Vec
    position: Vec
    duration: Array

    def then(self, later: "Increment") -> "Increment":
        """This motion, followed by the later one."""
        q, v, p, t = self
        # The length is corrected one step late, so that the product need not wait for it.
        turn = quaternion.multiply(q, later.turn) * length_correction(q)
        position = p + v * later.duration + quaternion.rotate(q, later.position)
        return Increment(
            turn, v + quaternion.rotate(q, later.velocity), position, t + later.duration
        )

    @classmethod
    def of(cls, x: Vec) -> "Increment":
        """From the first eleven components of a vector, as `_flat` lays them out."""
        return cls(Vec(*x.parts[:4]), Vec(*x.parts[4:7]), Vec(*x.parts[7:10]), x[10])


_Sums: TypeAlias = tuple[Increment, Array, Array]
"""An increment, its covariance, and its Jacobian in the readings."""


def _flat(*parts: object) -> Vec:
    return Vec(*jax.tree.leaves(parts))


def _stored(x: Parts) -> Parts:
    """Each component is worked out once, whatever reads it."""
    return jax.tree.map(lambda part: hint(part, stored, stored), x)


def _held(a: Vec, omega: Vec, h: Array) -> Increment:
    """The increment over the time h, which is exact if the readings are constant."""
    theta = omega * h
    once, twice = _stored(_integrals(theta @ theta))
    v, p = (jacobians.times(G, theta, a) for G in (once, twice))
    return _stored(Increment(quaternion.exp(theta), v * h, p * (h * h), h))


def _integrals(angle_squared: Array) -> tuple[jacobians.Coefficients, ...]:
    """Of the turning attitude over time: once for the velocity, and twice for the position."""
    return jacobians.left(angle_squared), jacobians.second_integral(angle_squared)


def _unless_restarting(a: Vec, b: Vec) -> Vec:
    """a and then b, or b alone if it starts an interval, which its twelfth component says.

    With this product one running product serves all the intervals. It is a segmented scan.
    """
    joined = Increment.of(a).then(Increment.of(b))
    return select(b[11] > 0, b, _flat(joined, a[11]))


def _sensitivities(a: Vec, omega: Vec, h: Array, R: Mat, now: Increment, end: Increment) -> Array:
    """(9, 6, blocks): the interval's errors (p, v, θ) per unit of time of a piece's (a, ω).

    R is the attitude at the start of the piece. `now` is the increment up to its end, and `end` up
    to the interval's. The angle is in the frame at the interval's start.
    """
    theta = omega * h
    x = theta @ theta
    (once, twice), (d_once, d_twice) = _stored(jax.jvp(_integrals, (x,), (jnp.ones_like(x),)))

    def turned(M: Mat) -> Mat:
        return _stored(R @ M)

    turn = turned(rotations.jacobian(once, theta))  # Also the velocity's slope in a.
    p_by_a = turned(rotations.jacobian(twice, theta)) * h
    v_by_omega = turned(jacobians.times_slope(once, d_once, theta, a)) * h
    p_by_omega = turned(jacobians.times_slope(twice, d_twice, theta, a)) * (h * h)

    # An error in the attitude turns all that is gained after it.
    left, v_after, p_after = _after(now, end)
    blocks = (
        (p_by_a + turn * left, p_by_omega + v_by_omega * left - vectors.hat(p_after) @ turn),
        (turn, v_by_omega - vectors.hat(v_after) @ turn),
        (jax.tree.map(jnp.zeros_like, turn), turn),
    )
    return _stacked(blocks)


def _instant_sensitivities(now: Increment, end: Increment) -> Array:
    """`_sensitivities` of a piece of no length, at `now`."""
    R, (left, v_after, p_after) = _stored(quaternion.to_matrix(now.turn)), _after(now, end)
    zero = jax.tree.map(jnp.zeros_like, R)
    return _stacked(
        ((R * left, -(vectors.hat(p_after) @ R)), (R, -(vectors.hat(v_after) @ R)), (zero, R))
    )


def _after(now: Increment, end: Increment) -> tuple[Array, Vec, Vec]:
    """The time that is left, and what the readings add in it to the velocity and the position."""
    left = end.duration - now.duration
    return left, end.velocity - now.velocity, end.position - now.position - now.velocity * left


def _stacked(blocks: tuple[tuple[Mat, Mat], ...]) -> Array:
    entries = [x for by_a, by_omega in blocks for i in range(3) for x in (*by_a[i], *by_omega[i])]
    return jnp.stack(_stored(entries)).reshape(9, 6, -1)


def integrated(pieces: Pieces, a: Vec, omega: Vec, h: Array, noise: Array) -> _Sums:
    """Each interval's increment, and each block's part in its covariance and its Jacobian.

    Those are (9, 9, blocks) and (9, 6, blocks), as `_sensitivities` has the errors.
    """
    # The first pass finds the increment of each block, and from those, of each interval so far.
    zero = jnp.zeros_like(h[0])
    nothing = varying(Increment.of(Vec(zero + 1, *[zero] * 10)), a, omega)
    of_blocks, _ = lax.scan(lambda x, piece: (x.then(_held(*piece)), None), nothing, (a, omega, h))
    flagged = join(_flat(of_blocks, pieces.is_first.astype(h.dtype)))
    so_far = running_products(_unless_restarting, flagged)
    whole = so_far[pieces.last]
    before = select(pieces.is_first, nothing, Increment.of(vector(jnp.roll(so_far, 1, axis=0))))
    end = Increment.of(vector(whole[pieces.interval]))

    # The second pass knows where each interval ends, and so what each piece's errors do to that.
    def add(sums: _Sums, piece: tuple[Vec, Vec, Array]) -> tuple[_Sums, None]:
        (last, covariance, slope), (a, omega, h) = sums, piece

        def at_node(share: Array) -> Array:
            return _instant_sensitivities(_stored(last.then(_held(a, omega, share * h))), end)

        # White noise adds the integral of B·σ²·Bᵀ over the piece.
        B = jax.vmap(at_node)(_NODES.astype(h.dtype))
        spread = total(
            weight * noise[k] ** 2 * B[n, :, None, k] * B[n, None, :, k]
            for n, weight in enumerate(_WEIGHTS)
            for k in range(6)
        )
        now = _stored(last.then(_held(*piece)))
        mean = _sensitivities(*piece, _stored(quaternion.to_matrix(last.turn)), now, end)
        return (now, covariance + spread * h[None, None], slope + mean * h[None, None]), None

    covariance, slope = (jnp.zeros_like(zero, shape=(9, n, len(zero))) for n in (9, 6))
    start = varying((before, covariance, slope), noise)
    (_, covariance, slope), _ = lax.scan(add, start, (a, omega, h))
    return Increment.of(vector(whole)), covariance, slope
