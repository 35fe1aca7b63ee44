"""Single operations on a large batch, beside the JAX peers and a copy of as many bytes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.spatial.transform import Rotation

from benchmarks.peers import (
    PRODUCTS,
    SCIPY,
    SE3,
    SO3,
    present,
    scipy_takes_jax_arrays,
    svd_projection,
)
from benchmarks.timing import (
    ITEMS,
    Row,
    calls_of,
    cases,
    memory_floor,
    normal,
    print_tables,
    race,
    with_means,
)
from jaxrot import euler, quat, quat_pose, sample, so3


def against(jaxlie: Callable, scipy: Callable) -> dict[str, Callable]:
    return present({"jaxlie": jaxlie, "jax.scipy": scipy})


def core_rows(items: int) -> list[Row]:
    """Each peer reads quaternions in its own order, so none pays for a conversion."""
    v, points = (normal(seed, (items, 3)) for seed in (0, 1))
    p, q = quat.exp(v), quat.exp(points)
    A, B = quat.to_matrix(p), quat.to_matrix(q)
    exp = Row(
        "exp",
        (v,),
        so3.exp,
        against(lambda v: SO3.exp(v).as_matrix(), lambda v: Rotation.from_rotvec(v).as_matrix()),
    )
    log = Row(
        "log",
        (A,),
        so3.log,
        against(lambda R: SO3.from_matrix(R).log(), lambda R: Rotation.from_matrix(R).as_rotvec()),
    )
    others = [
        Row(
            "quaternion → matrix",
            (q,),
            quat.to_matrix,
            against(lambda q: SO3(q).as_matrix(), lambda q: Rotation(q).as_matrix()),
        ),
        Row(
            "matrix → quaternion",
            (A,),
            quat.from_matrix,
            against(lambda R: SO3.from_matrix(R).wxyz, lambda R: Rotation.from_matrix(R).quat),
        ),
        Row(
            "Euler → matrix",
            (v,),
            lambda a: euler.to_matrix(a, "xyz"),
            against(
                lambda a: SO3.from_rpy_radians(*a.T).as_matrix(),
                lambda a: Rotation.from_euler("xyz", a).as_matrix(),
            ),
        ),
        Row(
            "matrix → Euler",
            (A,),
            lambda R: euler.from_matrix(R, "xyz"),
            against(
                lambda R: jnp.stack(SO3.from_matrix(R).as_rpy_radians(), axis=-1),
                lambda R: Rotation.from_matrix(R).as_euler("xyz"),
            ),
        ),
        Row(
            "quaternion product",
            (p, q),
            quat.compose,
            against(
                lambda p, q: (SO3(p) @ SO3(q)).wxyz, lambda p, q: (Rotation(p) * Rotation(q)).quat
            ),
        ),
        Row(
            "quaternion apply",
            (q, points),
            quat.apply,
            against(lambda q, x: SO3(q).apply(x), lambda q, x: Rotation(q).apply(x)),
        ),
        Row("matrix product", (A, B), so3.compose, PRODUCTS),
        Row(
            "uniform sampling",
            (jax.random.key(0),),
            lambda key: sample.uniform(key, (items,)),
            present({"jaxlie": lambda key: SO3.sample_uniform(key, (items,)).as_matrix()}),
        ),
    ]
    if scipy_takes_jax_arrays():
        for row in (x for x in (exp, log, *others) if x.name in SCIPY):
            row.peers["SciPy"] = SCIPY[row.name]
    return [exp, exp.backward(), log, log.backward(), *others]


def _as_stored(G, Lie, items: int) -> list[Row]:
    """Both keep a quaternion, each in its own order, so that neither converts anything."""
    sizes = Lie.tangent_dim, Lie.tangent_dim, 3
    v, w, points = (normal(seed, (items, size)) for seed, size in enumerate(sizes))
    a, b = ((g, jnp.roll(g, 4, -1)) for g in map(G.exp, (v, w)))
    prefix = G.__name__.removeprefix("jaxrot.")

    def step(v, a, b):
        return jnp.sum(G.minus(G.plus(a[0], v), b[0]) ** 2)

    def their_step(v, a, b):
        return jnp.sum((Lie(b[1]).inverse() @ Lie(a[1]) @ Lie.exp(v)).log() ** 2)

    def row(name, theirs, *arguments):
        return Row(f"{prefix} {name}", arguments, getattr(G, name), {"jaxlie": theirs})

    forward = [
        row("exp", lambda v: Lie.exp(v).parameters(), v),
        row("log", lambda g: Lie(g).log(), a[0]),
        row("compose", lambda a, b: (Lie(a) @ Lie(b)).parameters(), a[0], b[0]),
        row("apply", lambda g, x: Lie(g).apply(x), a[0], points),
    ]
    peers = {"jaxlie": jax.grad(their_step)}
    whole = Row(f"{prefix} plus and minus, gradient", (v, a, b), jax.grad(step), peers)
    return [*(row for first in forward for row in (first, first.backward())), whole]


def projection_rows(items: int) -> list[Row]:
    row = Row("projection", (normal(2, (items, 3, 3)),), so3.project, {"svd": svd_projection})
    return [row, row.backward()]


def measure(row: Row) -> dict:
    times = race({"copy": memory_floor(row.ours, *row.arguments), **calls_of(row)})
    own, best = times["jaxrot"], min(row.peers, key=times.get)
    ratios = {"speed-up": times[best] / own, "over": best, "× copy": own / times["copy"]}
    return {"row": row.name, "ns an item": 1e9 * own / ITEMS} | ratios


def measured(rows: list[Row]) -> list[dict]:
    return with_means(list(map(measure, cases(rows))), "speed-up")


def core() -> list[dict]:
    """Twelve operations, beside the faster of jaxlie and jax.scipy."""
    return measured(core_rows(ITEMS))


def projection() -> list[dict]:
    """The nearest rotation, beside an SVD."""
    return measured(projection_rows(ITEMS))


def quaternions() -> list[dict]:
    """`quat`, beside jaxlie's SO3."""
    return measured(_as_stored(quat, SO3, ITEMS))


def poses() -> list[dict]:
    """`quat_pose`, beside jaxlie's SE3."""
    return measured(_as_stored(quat_pose, SE3, ITEMS))


if __name__ == "__main__":
    print_tables(core, projection, quaternions, poses)
