"""The tools of networks and models, beside Diffrax, e3nn-jax and plain JAX, in float32."""

from functools import partial

import diffrax
import e3nn_jax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.peers import PRODUCTS, SO3
from benchmarks.programs import SKELETON
from benchmarks.timing import cases, compiled, normal, print_tables, race, usually
from jaxrot import curves, harmonics, kinematics, losses, quat, sample, se3, so3

RNG = np.random.default_rng(0)
W, V = np.float32(RNG.normal(size=(9, 64)) / 2), np.float32(RNG.normal(size=(64, 3)) / 2)
FIELDS = {
    "a formula": lambda t, R: 3 * R[:, 0] * R[:, 1, ::-1] + 4 * t * R[:, :, 2] + 2,
    "a network": lambda t, R: jnp.tanh(R.reshape(-1, 9) @ W + t) @ V,
}


def by_flow(velocity, steps, start):
    return curves.flow(so3, velocity, start, np.arange(2.0), substeps=steps)[:, -1]


def by_diffrax(solver, velocity, steps, start):
    """On the nine entries, with the quickest product, and jaxrot's projection at the end."""
    term = diffrax.ODETerm(lambda t, R, _: jnp.cross(R, velocity(t, R)[:, None]))
    return so3.project(diffrax.diffeqsolve(term, solver, 0, 1, 1 / steps, start).ys[0])


def at_error(solve, start, exact, wanted):
    """With the fewest steps, to a tenth, that bring the RMS angle below `wanted`."""
    steps = 4
    while (
        error := np.sqrt(
            np.mean(so3.distance((run := compiled(partial(solve, steps), start))(), exact) ** 2)
        )
    ) > wanted:
        steps = int(np.ceil(steps * max(1.1, (error / wanted) ** 0.18)))
    return run


def flows() -> list[dict]:
    """`curves.flow` of 4,096 rotations, beside Diffrax at an equal error."""
    table, start = [], sample.uniform(jax.random.key(0), usually(4096, tiny=8))
    for name, velocity in cases(FIELDS.items()):
        exact = by_diffrax(diffrax.Dopri8(), velocity, 40, start)
        for wanted in usually([1e-2, 1e-4], tiny=[1]):
            solvers = {
                type(x).__name__: partial(by_diffrax, x) for x in (diffrax.Bosh3(), diffrax.Tsit5())
            }
            took = race(
                {
                    k: at_error(partial(f, velocity), start, exact, wanted)
                    for k, f in (solvers | {"flow": by_flow}).items()
                },
                1,
            )
            best = min(solvers, key=took.get)
            table.append(
                {
                    "velocity": name,
                    "error": wanted,
                    "over": best,
                    "speed-up": took[best] / took["flow"],
                }
            )
    return table


def by_broadcast(mm, T, x, true_T, true_x):
    seen, true = (mm(y - A[:, None, :3, 3], A[:, :3, :3]) for A, y in ((T, x), (true_T, true_x)))
    return jnp.minimum(jnp.sqrt(jnp.sum((seen - true) ** 2, axis=-1) + 1e-8), 10).mean()


def frames() -> list[dict]:
    """`losses.frame_aligned` and its gradient, beside a broadcast."""
    table = []
    for count, points in cases([(256, 256), (256, 2048), (8000, 14000)]):
        given = [
            x
            for _ in range(2)
            for x in (
                se3.exp(RNG.normal(size=(count, 6))),
                jnp.asarray(RNG.normal(size=(points, 3))),
            )
        ]
        plain = {k: partial(by_broadcast, mm) for k, mm in PRODUCTS.items() if count <= 256}
        every = plain | {"ours": partial(losses.frame_aligned, clamp=10)}
        runs = {k: compiled(jax.value_and_grad(f, (0, 1)), *given) for k, f in every.items()}
        took = race(runs, 1)
        table.append(
            {
                "frames": count,
                "points": points,
                "ms": 1e3 * took["ours"],
                "temporary MB": runs["ours"].func.memory_analysis().temp_size_in_bytes / 1e6,
                "speed-up": min(map(took.get, plain)) / took["ours"] if plain else None,
            }
        )
    return table


def speed_up(name: str, ours, plain: list, *arguments) -> dict:
    times = race({f: compiled(f, *arguments) for f in (ours, *plain)}, budget=0.3)
    return {"row": name, "speed-up": min(map(times.get, plain)) / times[ours]}


def by_loop(mm, local):
    world = []
    for joint, parent in enumerate(SKELETON):
        world.append(local[:, joint] if parent < 0 else mm(world[parent], local[:, joint]))
    return jnp.stack(world, axis=1)


def skeleton(batch: int) -> dict:
    ways = [partial(kinematics.forward, se3, SKELETON)]
    ways += [partial(by_loop, mm) for mm in cases(PRODUCTS.values())]
    ours, *plain = (jax.value_and_grad(lambda T, f=f: jnp.sum(f(T) ** 2)) for f in ways)
    return speed_up(
        f"24 joints with the gradient, batch of {batch}",
        ours,
        plain,
        se3.exp(normal(0, (batch, 24, 6))),
    )


def scanned(step, start):
    return lambda xs: lax.scan(lambda g, x: (step(g, x),) * 2, start, xs)[1]


def running(n: int) -> list[dict]:
    v, times = normal(1, (n, 6)) / 100, np.arange(n)
    products = PRODUCTS.values()
    steps = {so3: products, se3: products, quat: [lambda a, b: (SO3(a) @ SO3(b)).wxyz]}
    rows = [
        speed_up(
            f"cumulative, {G.__name__[7:]}",
            partial(curves.cumulative, G),
            [scanned(step, G.identity()) for step in ways],
            G.exp(v if G is se3 else v[:, :3]),
        )
        for G, ways in cases(steps.items())
    ]
    plain = scanned(lambda q, w: (SO3(q) @ SO3.exp(w)).wxyz, quat.identity())
    return [
        *rows,
        speed_up("integrate, quat", partial(curves.integrate, quat, times), [plain], v[:, :3]),
    ]


def chains() -> list[dict]:
    """Kinematics and running products, beside the fastest plain loop."""
    return [*map(skeleton, cases([1, 4096])), *running(usually(10**5, tiny=10))]


def wigner() -> list[dict]:
    """`wigner_d` of 4,096 rotations, beside e3nn-jax."""
    R = sample.uniform(jax.random.key(0), 4096)
    return [
        speed_up(
            f"degree {k}", partial(harmonics.wigner_d, k), [e3nn_jax.Irrep(k, 1).D_from_matrix], R
        )
        for k in cases([1, 2, 4, 8, 11])
    ]


if __name__ == "__main__":
    print_tables(flows, frames, chains, wigner)
