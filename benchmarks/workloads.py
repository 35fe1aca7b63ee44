"""What real programs do, in jaxrot and in the fastest of several plain versions.

Every number that each version gives is compared with jaxrot's before it is timed.
"""

import argparse
import re
from functools import partial, reduce
from itertools import combinations_with_replacement
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from jax import grad, lax, vmap
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jax.scipy.spatial.transform import Rotation

from benchmarks.peers import (
    PRODUCTS,
    SE2,
    SE3,
    SO2,
    SO3,
    Jaxrot,
    angle_of,
    gram_schmidt,
    harmonics_to_degree_3,
    kabsch,
    libraries,
    moved,
    rodrigues,
    rotated,
    squares,
    svd_head,
    svd_projection,
    traces,
)
from benchmarks.programs import head_steps
from benchmarks.timing import (
    ITEMS,
    Row,
    cases,
    compiled,
    normal,
    print_machine,
    print_table,
    race,
    seconds,
    with_means,
)
from jaxrot import fit, harmonics, heads, losses, quat, se2, se3, so2, so3

AGREEMENT = 2e-3  # Of the largest result. An arccos in float32 is no better.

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


def in_libraries(name, program, *arguments):
    peers = {way: partial(program, lib) for way, lib in libraries().items()}
    return Row(name, arguments, partial(program, Jaxrot), peers)


def with_gradient(name, program, *arguments):
    """The second row is the gradient of the result's sum of squares, in the first argument."""
    slope = grad(lambda *x: squares(program(*x)), 1)
    return [
        in_libraries(name, program, *arguments),
        in_libraries(f"{name}, gradient", slope, *arguments),
    ]


def simulators() -> list[Row]:
    """The programs of simulators and graphics, each written once for any of the `libraries`."""
    seeds = iter(range(99))

    def draw(*shape):
        return normal(next(seeds), shape)

    def bodies(*n):
        """States and targets. They stay within a half turn, which the helpers need."""
        attitude, target = (quat.exp(draw(*n, 3) / 5) for _ in range(2))
        return (draw(*n, 3), attitude, draw(*n, 3), draw(*n, 3) / 999), target

    def arm_jacobian(lib, *arguments):
        return jax.jacfwd(partial(hand, lib))(*arguments)

    arm, path, splats = (draw(7, 3) / 2, draw(7, 3) / 4), (draw(100, 4), *bodies(100)), 2**16
    shapes = normal(98, (splats, 4)), normal(99, (splats, 3)) / 4
    return [
        *with_gradient("one body, 10,000 steps", rollout, draw(10_000, 4) / 99, *bodies()),
        *with_gradient("1,000 bodies, 100 steps", rollouts, draw(1000, 100, 4), *bodies(1000)),
        in_libraries("iLQR's Jacobians, 100 steps", dynamics_jacobians, *path),
        in_libraries("iLQR's Hessians, 100 steps", cost_hessians, *path),
        *with_gradient("1,000 arms of 7 joints", hands, draw(1000, 7), *arm),
        in_libraries("one arm's Jacobian", arm_jacobian, draw(7), *arm),
        *with_gradient("splats' covariances", covariances, shapes),
        with_gradient("splats' covariances by @", whole_covariances, shapes)[1],
        *with_gradient("splats' colours", colours, (draw(splats, 3), draw(splats, 3, 16))),
        *with_gradient("1,024 protein frames", folded, draw(8, 1024, 6) / 4, draw(1024, 3)),
    ]


def walk(step, start, steps):
    return lax.scan(lambda g, v: (step(g, v), None), start, steps)[0]


def row(name, ours, plain, *arguments):
    """`plain` is a function of a product and the arguments, or a list of such."""
    peers = {
        f"{way} {k or ''}".strip(): partial(f, mm)
        for k, f in enumerate(plain if isinstance(plain, list) else [plain])
        for way, mm in PRODUCTS.items()
    }
    return Row(name, arguments, ours, peers)


def changed(change, *parts):
    made = row(*parts)
    peers = {way: change(f) for way, f in made.peers.items()}
    return Row(made.name, made.arguments, change(made.ours), peers)


def slope(*parts):
    """The gradient, in the first argument, of the misfit to the last."""
    return changed(lambda f: grad(lambda *x: squares(f(*x[:-1]) - x[-1])), *parts)


def rows(n: int = ITEMS) -> dict[str, list[Row]]:
    p, y, v = (normal(seed, (n, 3)) for seed in range(3))
    x9, twist = normal(3, (n, 9)), normal(4, (n, 6))
    R, S, q, r, T = so3.exp(p), so3.exp(y), quat.exp(p), quat.exp(y), se3.exp(twist)
    flat, near = (p[:, :2], y[:, :2]), so3.apply(R[0], p) + y / 10
    cube, few, steps = losses.symmetry_group("O"), 256, v[:10_000] / 100
    clouds, near_clouds, other_clouds = (x.reshape(-1, 256, 3) for x in (p, near, y))

    def aligned(*x):
        return fit.align_points(*x).rotation

    def product(mm, a, b):
        return mm(a, b)

    def turning(group):
        return lambda v, p: group.apply(group.exp(v), p)

    def by_matrix(Lie, act):
        return lambda mm, v, p: act(mm, Lie.exp(v).as_matrix(), p)

    def pairs(mm, a, b):
        return angle_of(traces(mm, a, b))

    def symmetric_loss(mm, v, b):
        return angle_of(traces(mm, mm(b.mT, SO3.exp(v).as_matrix()), cube).max(-1))

    def of_sum(f):
        return grad(lambda *x: f(*x).sum())

    def summed(distances):
        return lambda a, b: distances(a[:, None], b[None]).sum(-1)

    def by_quaternions(a, b):
        return quat.distance(quat.from_matrix(a), quat.from_matrix(b)) ** 2

    def by_blocks(R, c):
        return c @ block_diag(*(harmonics.wigner_d(degree, R) for degree in range(4))).T

    sets = tuple(x[:8192].reshape(64, 128, 3, 3) for x in (R, S))
    turns, coefficients = so3.exp(steps), normal(5, (n, 3, 16))
    exps = [rodrigues, lambda _, v: SO3.exp(v).as_matrix()]
    quat_walks = [
        lambda _, q, w: walk(lambda q, v: (SO3(q) @ SO3.exp(v)).wxyz, q, w),
        lambda _, q, w: jnp.roll(
            walk(lambda r, v: r * Rotation.from_rotvec(v), Rotation(jnp.roll(q, -1)), w).quat, 1
        ),
    ]
    return {
        "shared operand": [
            row("so3, n points", so3.apply, rotated, R[0], p),
            row("quat, n points", quat.apply,
                lambda mm, q, p: rotated(mm, SO3(q).as_matrix(), p), q[0], p),
            row("se3, n points", se3.apply, moved, T[0], p),
            row("so3, n rotations", so3.compose, product, R[0], S),
            row("se3, n poses", se3.compose, product, T, T[0]),
            row("se3, n points, vmap", vmap(se3.apply, (None, 0)), moved, T[0], p),
        ],
        "its gradient": [
            slope("so2, n points", turning(so2), by_matrix(SO2, rotated), v[0, :1], *flat),
            slope("so3, n points", turning(so3), by_matrix(SO3, rotated), v[0], p, y),
            slope("quat, n points", turning(quat), by_matrix(SO3, rotated), v[0], p, y),
            slope("se2, n points", turning(se2), by_matrix(SE2, moved), v[0], *flat),
            slope("se3, n points", turning(se3), by_matrix(SE3, moved), twist[0], p, y),
            slope("se3, n points, vmap", vmap(turning(se3), (None, 0)),
                  by_matrix(SE3, moved), twist[0], p, y),
            slope("quat, n points, vmap", vmap(turning(quat), (None, 0)),
                  by_matrix(SO3, rotated), v[0], p, y),
            slope("se3, clouds of 256", lambda v, p: turning(se3)(v[:, None], p),
                  by_matrix(SE3, moved), twist[: n // 256], clouds, other_clouds),
            slope("so3, n rotations", so3.compose, product, R[0], R, S),
            slope("quat, n rotations", lambda v, q: quat.compose(quat.exp(v), q),
                  lambda _, v, q: (SO3.exp(v) @ SO3(q)).wxyz, v[0], q, r),
            slope("se3, n poses", lambda v, T: se3.compose(se3.exp(v), T),
                  by_matrix(SE3, product), twist[0], T, T[::-1]),
        ],
        "reductions": [
            row("mean", fit.mean, lambda _, R: svd_projection(R.mean(0)), so3.exp(p / 2)),
            row("align one cloud", aligned, kabsch, p, near),
            row("align with weights", aligned, kabsch, p, near, abs(v[:, 0])),
            row("align clouds of 256", aligned, kabsch, clouds, near_clouds),
            row("align clouds, vmap", vmap(aligned), kabsch, clouds, near_clouds),
            slope("align one cloud, gradient", aligned, kabsch, p * v[0], near, S[0]),
        ],
        "all pairs": [
            row("so3 distances", lambda a, b: so3.distance(a[:, None], b), pairs, R[:512], S[:512]),
            row("so3 distances, vmap", vmap(so3.distance, (0, None)), pairs, R[:512], S[:512]),
            row("quat distances", lambda a, b: quat.distance(a[:, None], b),
                lambda mm, a, b: 2 * jnp.arccos(abs(mm(a, b.T)).clip(max=1)), q[:512], r[:512]),
            row("rotations and points", lambda R, p: so3.apply(R[:, None], p),
                rotated, R[:512], p[:256]),
            changed(of_sum, "24 symmetries, gradient",
                    lambda v, b: losses.geodesic(so3.exp(v), b, cube),
                    symmetric_loss, p[:8192], S[:8192]),
        ],
        "all pairs, beside quat.distance": [
            Row("summed losses", sets, summed(losses.squared_geodesic),
                {"quat": summed(by_quaternions)}),
        ],
        "harmonics": [
            Row("one rotation, n splats", (R[0], coefficients), harmonics.rotate,
                {"blocks": by_blocks}),
            slope("degree 3, gradient", partial(harmonics.spherical, 3),
                  lambda _, p: harmonics_to_degree_3(p), p, coefficients[:, 0]),
        ],
        "scans": [
            row("quat", partial(walk, quat.plus), quat_walks, q[0], steps),
            changed(lambda f: grad(lambda w, q: f(q, w)[1]), "quat, gradient",
                    partial(walk, quat.plus), quat_walks, steps, q[0]),
            row("so3", partial(walk, so3.plus),
                [lambda mm, *x, f=f: walk(lambda R, v: mm(R, f(mm, v)), *x) for f in exps],
                R[0], steps),
            row("so3 products", partial(walk, so3.compose), walk, R[0], turns),
            changed(lambda f: grad(lambda x, R: f(R, x)[0, 1]), "so3 products, gradient",
                    partial(walk, so3.compose), walk, turns, R[0]),
            row("se3", partial(walk, se3.compose), walk, T[0], se3.exp(twist[:10_000] / 100)),
        ],
        "small batches": [
            changed(of_sum, "6D head and loss, gradient",
                    lambda x, S: losses.chordal(heads.from_6d(x), S),
                    lambda mm, x, S: squares(gram_schmidt(mm, x) - S), twist[:few], S[:few]),
            slope("9D head, gradient", heads.from_9d, svd_head, x9[:few], S[:few]),
            *head_steps(S[:few]),
            slope("so3 exp, gradient", so3.exp, exps, v[:few], S[:few]),
            slope("se2 exp, gradient", se2.exp, lambda _, v: SE2.exp(v).as_matrix(),
                  v[:few], S[:few]),
            row("se3 log, 16 items", se3.log, lambda _, T: SE3.from_matrix(T).log(), T[:16]),
        ],
        "simulators": simulators(),
    }  # fmt: skip


def measure(row: Row) -> dict:
    contenders, seen = {}, set()
    for name, f in {"jaxrot": row.ours, **row.peers}.items():
        lowered = jax.jit(lambda *x, f=f: f(*x)).lower(*row.arguments)
        if (text := lowered.as_text()) not in seen:  # Not every version has a product in it.
            seen.add(text)
            contenders[name] = partial(lowered.compile(), *row.arguments)
    ours, *others = (np.asarray(ravel_pytree(f())[0]) for f in contenders.values())
    if not all(abs(ours - plain).max() <= AGREEMENT * abs(plain).max() for plain in others):
        raise AssertionError(f"the versions of {row.name!r} differ")
    times = race(contenders, budget=0.6)
    own, best = times.pop("jaxrot"), min(times, key=times.get)
    return {"speed-up": times[best] / own, "over": best, "jaxrot (µs)": 1e6 * own}


def first_call(function, arguments) -> float:
    jax.clear_caches()
    return seconds(lambda: compiled(lambda *x: function(*x), *arguments))


def first_calls() -> list[dict]:
    """Seconds to trace and compile, with nothing cached. The quicker of two tries counts."""
    jax.config.update("jax_enable_compilation_cache", False)

    def measure(row: Row) -> dict:
        both = row.ours, row.peers["jaxlie"]
        tries = [[first_call(f, row.arguments) for f in both] for _ in cases(range(2))]
        ours, theirs = np.min(tries, axis=0)
        return {"program": row.name, "seconds": ours, "speed-up": theirs / ours}

    return with_means(list(map(measure, cases(simulators()))), "speed-up")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only rows that match it")
    parser.add_argument("--first-calls", action="store_true", help="time compiling instead")
    args = parser.parse_args()
    print_machine()
    if args.first_calls:
        return print_table("compiling the simulators, beside jaxlie", first_calls(), ".2f")
    table = [
        {"kind": kind, "row": row.name} | measure(row)
        for kind, each in rows().items()
        for row in each
        if re.search(args.pattern, f"{kind}: {row.name}")
    ]
    print_table("times as fast as the fastest plain version, float32", table, ".2f")
    for kind in [*dict.fromkeys(row["kind"] for row in table), "all"]:
        ratios = [row["speed-up"] for row in table if kind in (row["kind"], "all")]
        print(f"{kind}: {geometric_mean(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
