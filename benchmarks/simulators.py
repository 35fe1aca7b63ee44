"""The programs of simulators and graphics. Each is written once, for any of `libraries`."""

from functools import partial, reduce
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jax import grad, lax, vmap

from benchmarks import libraries
from benchmarks.plain import squares
from benchmarks.rows import Row, normal
from jaxrot import quat

DT = 0.01
INERTIA, UP = np.float32([1, 1.5, 2]), np.float32([0, 0, 1])


def step(lib, state, control):
    """A rigid body with a thrust along its own z axis, and three torques."""
    x, q, v, omega = state
    v = v + DT * (lib.rotate(q, UP * control[0]) - 9.81 * UP)
    omega = omega + DT * (control[1:] - jnp.cross(omega, INERTIA * omega)) / INERTIA
    return x + DT * v, lib.plus(q, DT * omega), v, omega


def cost(lib, state, target):
    return squares((state[0], lib.minus(state[1], target)))


def rollout(lib, controls, state, target):
    def advance(carry, control):
        state = step(lib, carry[0], control)
        return (state, carry[1] + cost(lib, state, target)), None

    return lax.scan(advance, (state, 0.0), controls)[0][1]


def rollouts(lib, *arguments):
    return vmap(partial(rollout, lib))(*arguments)


def nudged(lib, state, change):
    """The attitude moves by the quaternion (1, δ/2), for the helpers cannot take exp(0)."""
    (x, q, v, omega), (dx, turn, dv, domega) = state, change.reshape(4, 3)
    return x + dx, lib.multiply(q, jnp.append(1, turn / 2)), v + dv, omega + domega


def dynamics_jacobians(lib, controls, states, _):
    def of_changes(change, control, state):
        return jnp.concatenate(step(lib, nudged(lib, state, change), control))

    return vmap(partial(jax.jacfwd(of_changes, (0, 1)), jnp.zeros(12)))(controls, states)


def cost_hessians(lib, _, states, targets):
    def of_changes(change, state, target):
        return cost(lib, nudged(lib, state, change), target)

    return vmap(partial(jax.hessian(of_changes), jnp.zeros(12)))(states, targets)


def hand(lib, angles, axes, offsets):
    """The position of a point on the last link of a chain of hinges."""
    links = (lib.pose(lib.exp(a * n), t) for a, n, t in zip(angles, axes, offsets, strict=True))
    return lib.apply(reduce(lib.compose, links), UP)


def hands(lib, angles, *arm):
    return vmap(lambda angles: hand(lib, angles, *arm))(angles)


def covariances(lib, splats):
    """Their upper triangles, entry by entry, which has the fastest gradient in every library."""

    def of_one(q, log_scales):
        R, variances = jnp.unstack(lib.matrix(q).ravel()), jnp.unstack(jnp.exp(2 * log_scales))
        pairs = combinations_with_replacement([R[:3], R[3:6], R[6:]], 2)
        return jnp.stack([sum(a[k] * b[k] * variances[k] for k in range(3)) for a, b in pairs])

    return vmap(of_one)(*splats)


def whole_covariances(lib, splats):
    """As most renderers write them. The products then take most of the time, in every library."""
    factors = vmap(lib.matrix)(splats[0]) * jnp.exp(splats[1])[:, None]
    return factors @ factors.mT


def colours(lib, splats):
    return vmap(lambda direction, coefficients: coefficients @ lib.harmonics(direction))(*splats)


def folded(lib, updates, points):
    """Eight layers update each residue's frame, which then sees a point of its neighbour's."""

    def updated(frame, update):
        return lib.compose(frame, lib.pose(lib.normalise(jnp.append(1, update[:3])), update[3:]))

    def layer(frames, update):
        frames = vmap(updated)(frames, update)
        atoms = vmap(lib.apply)(frames, points)
        return frames, vmap(lib.apply_inverse)(frames, jnp.roll(atoms, 1, 0))

    return lax.scan(layer, vmap(lib.pose)(quat.identity(len(points)), 0 * points), updates)[1]


def row(name, program, *arguments):
    peers = {way: partial(program, lib) for way, lib in libraries.peers().items()}
    return Row(name, arguments, partial(program, libraries.Jaxrot), peers)


def with_gradient(name, program, *arguments):
    """The second row is the gradient of the result's sum of squares, in the first argument."""
    slope = grad(lambda *x: squares(program(*x)), 1)
    return [row(name, program, *arguments), row(f"{name}, gradient", slope, *arguments)]


def rows() -> list[Row]:
    seeds = iter(range(99))

    def draw(*shape):
        return normal(next(seeds), shape, np.float32)

    def bodies(*n):
        """States and targets. They stay within a half turn, which the helpers need."""
        attitude, target = (quat.exp(draw(*n, 3) / 5) for _ in range(2))
        return (draw(*n, 3), attitude, draw(*n, 3), draw(*n, 3) / 999), target

    def arm_jacobian(lib, *arguments):
        return jax.jacfwd(partial(hand, lib))(*arguments)

    arm, path, splats = (draw(7, 3) / 2, draw(7, 3) / 4), (draw(100, 4), *bodies(100)), 2**16
    shapes = normal(98, (splats, 4), np.float32), normal(99, (splats, 3), np.float32) / 4
    return [
        *with_gradient("one body, 10,000 steps", rollout, draw(10_000, 4) / 99, *bodies()),
        *with_gradient("1,000 bodies, 100 steps", rollouts, draw(1000, 100, 4), *bodies(1000)),
        row("iLQR's Jacobians, 100 steps", dynamics_jacobians, *path),
        row("iLQR's Hessians, 100 steps", cost_hessians, *path),
        *with_gradient("1,000 arms of 7 joints", hands, draw(1000, 7), *arm),
        row("one arm's Jacobian", arm_jacobian, draw(7), *arm),
        *with_gradient("splats' covariances", covariances, shapes),
        with_gradient("splats' covariances by @", whole_covariances, shapes)[1],
        *with_gradient("splats' colours", colours, (draw(splats, 3), draw(splats, 3, 16))),
        *with_gradient("1,024 protein frames", folded, draw(8, 1024, 6) / 4, draw(1024, 3)),
    ]
