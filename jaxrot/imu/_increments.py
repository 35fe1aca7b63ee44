"""The motion over held readings, and how it changes with them."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Mat, Vec, select, total
from jaxrot._compiler.hints import hint
from jaxrot._compiler.layout import join, vector
from jaxrot._compiler.loops import stored
from jaxrot._compiler.sharding import varying
from jaxrot._formulas import jacobians, quaternion, skew
from jaxrot._kernels import rotations
from jaxrot._kernels.running import running_products
from jaxrot.imu._pieces import Pieces

Parts = TypeVar("Parts")


class Increment(NamedTuple):
    """Without gravity, in the body frame at its start."""

    turn: Vec
    velocity: Vec
    position: Vec
    duration: Array

    def then(self, later: "Increment") -> "Increment":
        q, v, p, t = self
        # The length is corrected one step late, so that the product need not wait for it.
        turn = quaternion.multiply(q, later.turn) * (1.5 - 0.5 * (q @ q))
        position = p + v * later.duration + quaternion.rotate(q, later.position)
        return Increment(
            turn, v + quaternion.rotate(q, later.velocity), position, t + later.duration
        )

    @classmethod
    def of(cls, x: Vec) -> "Increment":
        """From the first eleven components."""
        return cls(Vec(*x.parts[:4]), Vec(*x.parts[4:7]), Vec(*x.parts[7:10]), x[10])


def _flat(*parts: object) -> Vec:
    return Vec(*jax.tree.leaves(parts))


def _stored(x: Parts) -> Parts:
    """Each component is worked out once, whatever reads it."""
    each: Parts = jax.tree.map(lambda part: hint(part, stored, stored), x)
    return each


def _held(a: Vec, omega: Vec, h: Array) -> Increment:
    """Exact for readings that are constant over the time h."""
    theta = omega * h
    once, twice = _stored(_integrals(theta @ theta))
    v, p = (jacobians.times(G, theta, a) for G in (once, twice))
    return _stored(Increment(quaternion.exp(theta), v * h, p * (h * h), h))


def _integrals(angle_squared: Array) -> tuple[jacobians.Coefficients, ...]:
    return jacobians.left(angle_squared), jacobians.second_integral(angle_squared)


def _unless_restarting(a: Vec, b: Vec) -> Vec:
    """The product of increments with a flag, which is set from the start of an interval on."""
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
    left = end.duration - now.duration
    v_after = end.velocity - now.velocity
    p_after = end.position - now.position - now.velocity * left
    blocks = (
        (p_by_a + turn * left, p_by_omega + v_by_omega * left - skew.hat(p_after) @ turn),
        (turn, v_by_omega - skew.hat(v_after) @ turn),
        (jax.tree.map(jnp.zeros_like, turn), turn),
    )
    entries = [x for by_a, by_omega in blocks for i in range(3) for x in (*by_a[i], *by_omega[i])]
    return jnp.stack(_stored(entries)).reshape(9, 6, -1)


def integrated(
    pieces: Pieces, a: Vec, omega: Vec, h: Array, noise: Array
) -> tuple[Increment, Array, Array]:
    """Each interval's increment, and each block's part in its covariance and its Jacobian.

    Those are (9, 9, blocks) and (9, 6, blocks), as `_sensitivities` has the errors.
    """
    zero = jnp.zeros_like(h[0])
    nothing = varying(Increment.of(Vec(zero + 1, *[zero] * 10)), a, omega)
    of_blocks, _ = lax.scan(lambda x, piece: (x.then(_held(*piece)), None), nothing, (a, omega, h))
    flagged = join(_flat(of_blocks, pieces.is_first.astype(h.dtype)))
    so_far = running_products(_unless_restarting, flagged)
    whole = so_far[pieces.last]
    before = select(pieces.is_first, nothing, Increment.of(vector(jnp.roll(so_far, 1, axis=0))))
    end = Increment.of(vector(whole[pieces.interval]))

    def add(sums: tuple[Increment, Array, Array], piece: tuple[Vec, Vec, Array]) -> Any:
        (last, covariance, slope), h = sums, piece[2][None, None]
        now = _stored(last.then(_held(*piece)))
        B = _sensitivities(*piece, _stored(quaternion.to_matrix(last.turn)), now, end)
        # White noise of density σ has the variance σ²/h over a piece, and acts for the time h.
        spread = total(noise[k] ** 2 * B[:, None, k] * B[None, :, k] for k in range(6))
        return (now, covariance + spread * h, slope + B * h), None

    zeros = (jnp.zeros_like(zero, shape=(9, n, len(zero))) for n in (9, 6))
    start: Any = varying((before, *zeros), noise)
    (_, covariance, slope), _ = lax.scan(add, start, (a, omega, h))
    return Increment.of(vector(whole)), covariance, slope
