"""What is compared: each operation in jaxrot and in its peers, on the same arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

from benchmarks.peers import SCIPY, SE3, SKIPPED, SO3, scipy_takes_jax_arrays
from benchmarks.plain import PRODUCTS, svd_projection
from jaxrot import euler, heads, quat, quat_pose, sample, se3, so3


@dataclass
class Row:
    name: str
    arguments: tuple
    ours: Callable
    peers: dict[str, Callable] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.peers = {name: peer for name, peer in self.peers.items() if name not in SKIPPED}

    def backward(self) -> "Row":
        """`jax.vjp` with a random cotangent, which is the first argument."""

        def pull(function):
            def pulled(cotangent, *arguments):
                return jax.vjp(function, *arguments)[1](cotangent)

            return pulled

        out = jax.eval_shape(self.ours, *self.arguments)
        cotangent = jax.random.normal(jax.random.key(1), out.shape, out.dtype)
        peers = {name: pull(peer) for name, peer in self.peers.items()}
        return Row(f"{self.name} backward", (cotangent, *self.arguments), pull(self.ours), peers)


def normal(seed: int, shape: tuple[int, ...], dtype) -> jax.Array:
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape, dtype))


def against(jaxlie: Callable, scipy: Callable) -> dict[str, Callable]:
    return {"jaxlie": jaxlie, "jax.scipy": scipy}


def core(items: int, dtype=np.float32) -> list[Row]:
    """Each peer reads quaternions in its own order, so none pays for a conversion."""
    v, points = (normal(seed, (items, 3), dtype) for seed in (0, 1))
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
            lambda key: sample.uniform(key, (items,), dtype),
            {"jaxlie": lambda key: SO3.sample_uniform(key, (items,)).as_matrix()},
        ),
    ]
    if scipy_takes_jax_arrays():
        for row in (x for x in (exp, log, *others) if x.name in SCIPY):
            row.peers["SciPy"] = SCIPY[row.name]
    return [exp, exp.backward(), log, log.backward(), *others]


def rigid(items: int, dtype=np.float32) -> list[Row]:
    """jaxlie stores 7 numbers for a pose, not 16. Here it takes and returns matrices, as we do."""
    v = normal(0, (items, 6), dtype)
    A, B = se3.exp(v), se3.exp(normal(1, (items, 6), dtype))

    def compose(a, b):
        return (SE3.from_matrix(a) @ SE3.from_matrix(b)).as_matrix()

    forward = [
        Row("se3 exp", (v,), se3.exp, {"jaxlie": lambda v: SE3.exp(v).as_matrix()}),
        Row("se3 log", (A,), se3.log, {"jaxlie": lambda T: SE3.from_matrix(T).log()}),
        Row("se3 compose", (A, B), se3.compose, {"jaxlie": compose}),
    ]
    return [row for first in forward for row in (first, first.backward())]


def _as_stored(G, Lie, items: int, dtype) -> list[Row]:
    """Both keep a quaternion, each in its own order, so that neither converts anything."""
    sizes = Lie.tangent_dim, Lie.tangent_dim, 3
    v, w, points = (normal(seed, (items, size), dtype) for seed, size in enumerate(sizes))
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


def quaternions(items: int, dtype=np.float32) -> list[Row]:
    return _as_stored(quat, SO3, items, dtype)


def poses(items: int, dtype=np.float32) -> list[Row]:
    return _as_stored(quat_pose, SE3, items, dtype)


def projection(items: int, dtype=np.float32) -> list[Row]:
    row = Row(
        "projection", (normal(2, (items, 3, 3), dtype),), so3.project, {"svd": svd_projection}
    )
    return [row, row.backward()]


def eigen(items: int, dtype=np.float32) -> list[Row]:
    index = np.zeros((4, 4), int)
    index[np.triu_indices(4)] = np.arange(10)

    def by_eigh(x):
        return quat.to_matrix(jnp.linalg.eigh(x[..., np.maximum(index, index.T)])[1][..., 0])

    row = Row("10D head", (normal(3, (items, 10), dtype),), heads.from_10d, {"eigh": by_eigh})
    return [row, row.backward()]


def step(items: int, dtype=np.float32) -> list[Row]:
    """exp, compose, apply, a loss and its gradient in one `jit`. jaxlie keeps to quaternions."""
    v, base, points, targets = (normal(seed, (items, 3), dtype) for seed in range(4))

    def with_gradient(move):
        return jax.value_and_grad(lambda v, g, x, y: jnp.mean((move(v, g, x) - y) ** 2))

    def in_group(G):
        return with_gradient(lambda v, g, x: G.apply(G.compose(g[G is quat], G.exp(v)), x))

    arguments = v, (so3.exp(base), quat.exp(base)), points, targets
    peers = {"jaxlie": with_gradient(lambda v, g, x: (SO3(g[1]) @ SO3.exp(v)).apply(x))}
    return [
        Row("whole step, matrices", arguments, in_group(so3), peers),
        Row("whole step, quaternions", arguments, in_group(quat), peers),
    ]
