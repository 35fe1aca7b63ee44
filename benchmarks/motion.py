"""Kinematics and running products beside plain JAX, and `compat` beside `jax.scipy`."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.spatial import transform
from jaxlie import SO3

from benchmarks.plain import PRODUCTS
from benchmarks.programs import SKELETON
from benchmarks.rows import normal
from benchmarks.timing import ITEMS, cases, compiled, print_machine, print_table, race, usually
from jaxrot import compat, curves, euler, kinematics, mrp, quat, se3, so3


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
        se3.exp(normal(0, (batch, 24, 6), np.float32)),
    )


def chain(joints: int) -> dict:
    start, parents = time.perf_counter(), np.arange(joints) - 1
    compiled(jax.grad(lambda T: kinematics.forward(se3, parents, T).sum()), se3.identity(joints))
    return {"joints": joints, "seconds": time.perf_counter() - start}


def scanned(step, start):
    return lambda xs: lax.scan(lambda g, x: (step(g, x),) * 2, start, xs)[1]


def running(n: int) -> list[dict]:
    v, times = normal(1, (n, 6), np.float32) / 100, np.arange(n)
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


def changed_import() -> list[dict]:
    v, p = (normal(seed, (ITEMS, 3), np.float32) for seed in (0, 1))
    programs = {
        "rotation vector → matrix": (lambda R, v: R.from_rotvec(v).as_matrix(), so3.exp, v),
        "matrix → rotation vector": (
            lambda R, M: R.from_matrix(M).as_rotvec(),
            so3.log,
            so3.exp(v),
        ),
        "Euler → Euler": (
            lambda R, v: R.from_euler("xyz", v).as_euler("ZYX"),
            lambda v: euler.from_quat(euler.to_quat(v, "xyz"), "ZYX"),
            v,
        ),
        "compose and apply": (
            lambda R, v: (R.from_rotvec(v) * R.from_mrp(p)).apply(v),
            lambda v: quat.apply(quat.compose(quat.exp(v), mrp.to_quat(p)), v),
            v,
        ),
        "quaternion → matrix": (
            lambda R, q: R.from_quat(q).as_matrix(),
            lambda q: quat.to_matrix(quat.from_xyzw(q)),
            quat.exp(v),
        ),
    }
    rows = []
    for name, (program, functions, x) in cases(programs.items()):
        each = partial(program, compat.Rotation), partial(program, transform.Rotation), functions
        ours, theirs, bare = race({f: compiled(f, x) for f in each}, budget=0.3).values()
        rows.append(
            {
                "program": name,
                "against jax.scipy": theirs / ours,
                "against the functions": bare / ours,
            }
        )
    return rows


if __name__ == "__main__":
    print_machine()
    table = [*map(skeleton, cases([1, 4096])), *running(usually(10**5, tiny=10))]
    print_table("against plain JAX, float32", table, ".2f")
    print_table("compiling a chain's gradient", list(map(chain, cases([10, 1000]))), ".2f")
    print_table("speed-up of compat.Rotation", changed_import(), ".2f")
