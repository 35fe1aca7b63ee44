"""Each method gives what SciPy's does, signs included."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.spatial import transform

from jaxrot import compat
from tests.helpers import close, matrices, rotation_vectors

pytest.importorskip("scipy", "1.17", "the interface is that of SciPy 1.17")
RNG = np.random.default_rng(0)
VECTORS = rotation_vectors(RNG, 12)
GENERIC, POINTS, WEIGHTS = VECTORS[-12:], RNG.normal(size=(40, 3)), RNG.uniform(size=40)
HALF_TURNS = [[-1, 0, 0, 0], [0, -0.6, 0.8, 0], [0, 0, -1, 0], [0.6, 0.8, 0, 0]]
AXES, TIMES = [[0, 0, 1], [1, 1, 0], [3, -3, 1]], 1.7e9 + np.cumsum(RNG.uniform(0.5, 1, 12))
NOISY = matrices(GENERIC) + RNG.normal(0, 0.05, (12, 3, 3))


def turns(m, v=VECTORS):
    return m.Rotation.from_rotvec(v)


def poses(m, v=VECTORS):
    return m.RigidTransform.from_components(POINTS[: len(v)], turns(m, v))


def assigned(x):
    x[1:3] = x[5]
    return x


CALLS = {
    "quaternions": lambda m: [
        m.Rotation.from_quat(3 * np.array(HALF_TURNS), scalar_first=s).as_quat(c, scalar_first=c)
        for s in (False, True)
        for c in (False, True)
    ],
    "half turns": lambda m: [
        (r := m.Rotation.from_quat(HALF_TURNS)).as_rotvec(),
        r.as_mrp(),
        m.Rotation.from_matrix(r.as_matrix()),
        r**0.5,
    ],
    "from_matrix": lambda m: [
        m.Rotation.from_matrix(NOISY),
        m.Rotation.from_matrix(matrices(GENERIC), assume_valid=True),
    ],
    "vectors": lambda m: [
        turns(m),
        turns(m, GENERIC).as_rotvec(True),
        m.Rotation.from_rotvec(POINTS, True),
        m.Rotation.from_mrp(POINTS),
        turns(m).as_matrix(),
    ],
    "euler": lambda m: [
        m.Rotation.from_euler("zx", POINTS[:, :2]),
        m.Rotation.from_euler("Y", 30, True),
        turns(m, GENERIC).as_euler("ZYX", True),
    ],
    "davenport": lambda m: [
        m.Rotation.from_davenport(AXES, "e", POINTS, True),
        m.Rotation.from_davenport([0, 0, 2], "i", 1),
        turns(m, GENERIC).as_davenport(AXES, "intrinsic"),
    ],
    "products": lambda m: [
        turns(m) * turns(m, POINTS),
        turns(m).inv(),
        turns(m).magnitude(),
        turns(m).apply(POINTS, True),
        *(turns(m, GENERIC) ** n for n in (0, -1, 2.5)),
    ],
    "approx_equal": lambda m: [
        turns(m).approx_equal(turns(m, POINTS), 120, True),
        turns(m).approx_equal(turns(m)),
    ],
    "arrays": lambda m: [
        m.Rotation.concatenate([turns(m)[3], turns(m)[[1, 2]]]),
        assigned(turns(m)),
        len(turns(m)),
        list(turns(m))[7],
        turns(m)[0].single,
    ],
    "constructors": lambda m: [
        m.Rotation.identity(shape=(2, 3)),
        m.Rotation.random(4, rng=1),
        m.Rotation.create_group("D3", "X"),
        m.RigidTransform.identity(2),
    ],
    "means": lambda m: (
        [
            turns(m, VECTORS.reshape(4, 5, 2, 3)).mean(w, axis).as_matrix()
            for w, axis in [(WEIGHTS[:2], (0, -1)), (None, None)]
        ]
        + [poses(m).mean(WEIGHTS)]
    ),
    "reduce": lambda m: [
        turns(m, GENERIC).reduce(turns(m, POINTS), m.Rotation.create_group("T"), True),
        turns(m, GENERIC).reduce(None, turns(m, POINTS), True),
    ],
    "align_vectors": lambda m: [
        (r.as_matrix(), *rest)
        for r, *rest in [
            m.Rotation.align_vectors(POINTS, VECTORS, WEIGHTS, True),
            m.Rotation.align_vectors(POINTS[:3], GENERIC[:3], [1, np.inf, 2]),
            m.Rotation.align_vectors(POINTS[0], GENERIC[0]),
        ]
    ],
    "poses": lambda m: [
        poses(m) * poses(m).inv()[3],
        poses(m).apply(POINTS, True),
        poses(m, GENERIC).as_components(),
        m.RigidTransform.from_translation(POINTS),
        m.RigidTransform.from_rotation(turns(m)),
        m.RigidTransform.from_matrix(poses(m).as_matrix()),
        m.RigidTransform.concatenate([assigned(poses(m)), poses(m)[0]]),
    ],
    "screws": lambda m: [
        m.RigidTransform.from_exp_coords(np.c_[VECTORS, POINTS]),
        (p := poses(m, GENERIC)).as_exp_coords(),
        p**0.375,
        p.as_dual_quat(),
        m.RigidTransform.from_dual_quat(POINTS.reshape(-1, 8), scalar_first=True),
    ],
    "Slerp": lambda m: [
        m.Slerp(TIMES, turns(m, GENERIC))(t)
        for t in (TIMES[0], np.linspace(TIMES[0], TIMES[-1], 9))
    ],
    "RotationSpline": lambda m: [
        m.RotationSpline(TIMES, turns(m, GENERIC / 3))(
            np.linspace(TIMES[0] - 1, TIMES[-1] + 1, 9), order
        )
        for order in range(3)
    ],
}


def arrays(x):
    if isinstance(x, list | tuple):
        return [leaf for part in x for leaf in arrays(part)]
    x = x.as_quat() if hasattr(x, "as_quat") else x.as_matrix() if hasattr(x, "as_matrix") else x
    return [np.array(-1 if x is None else x, float)]


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        *((name, False) for name in CALLS),
        ("from_matrix", True),
        ("products", True),
        ("RotationSpline", True),
    ],
)
@pytest.mark.slow
def test_method(name, x64):
    with jax.enable_x64(x64):
        ours, theirs = arrays(CALLS[name](compat)), arrays(CALLS[name](transform))
    assert [x.shape for x in ours] == [x.shape for x in theirs]
    limit = (
        2e-5 if not x64 else 1e-7 if name == "RotationSpline" else 1e-12
    )  # SciPy's stops at 1e-9.
    close(ours, theirs, limit, limit)


@pytest.mark.parametrize("name", ["Rotation", "RigidTransform"])
def test_every_public_method_is_there(name):
    assert {x for x in dir(getattr(transform, name)) if x[0] != "_"} <= set(
        dir(getattr(compat, name))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "value"),
    [
        (lambda m, x: m.Rotation.from_quat(x), np.zeros(4)),
        (lambda m, x: m.Rotation.from_matrix(x), -np.eye(3)),
        (lambda m, x: m.RigidTransform.from_matrix(x), 2 * np.eye(4)),
        (lambda m, x: m.Slerp([0, 1], m.Rotation.identity(2))(x), 1.5),
        (lambda m, x: m.Slerp(x, m.Rotation.identity(2))(1.0), np.ones(2)),
        (lambda m, x: m.Rotation.identity(2).mean(x), -np.ones(2)),
    ],
)
def test_where_scipy_raises(call, value):
    for module in transform, compat:
        with pytest.raises(ValueError, match=r"\w"):
            call(module, value)
    assert np.isnan(jax.jit(lambda x: call(compat, x).as_matrix()[:3, :3])(value)).all()


@pytest.mark.slow
@pytest.mark.x64
def test_gradients_at_the_identity_and_pytrees():
    def round_trip(v):
        return compat.Rotation.from_matrix((turns(compat, v) ** 2).as_matrix()).as_rotvec()

    close(jax.jit(jax.jacrev(round_trip))(np.zeros(3)), 2 * np.eye(3), 1e-15)
    slerp = compat.Slerp.init([0, 2], turns(compat, GENERIC[:2]))
    halfway = jax.jit(jax.vmap(lambda s, r: s(1.0) * r, (None, 0)))(slerp, turns(compat))
    close(halfway.quat, (slerp(1.0) * turns(compat)).quat, 1e-15)


def test_an_empty_list_selects_nothing():
    assert turns(compat)[[]].as_quat().shape == turns(transform)[[]].as_quat().shape


@pytest.mark.parametrize("module", [transform, compat])
def test_sizes_and_axes_must_be_integers(module):
    for call in module.Rotation.identity, module.Rotation.random, module.RigidTransform.identity:
        with pytest.raises(ValueError, match="shape"):
            call(shape=2.5)
    with pytest.raises(ValueError, match="axis"):
        module.Rotation.identity(shape=(2, 2)).mean(axis="0")


def test_a_constant_spline_stands_exactly_still():
    spline = compat.RotationSpline(TIMES, turns(compat, np.ones((12, 3))))
    close(spline(TIMES + 0.3, order=1), 0, 0)


def test_a_later_change_to_the_input_does_not_reach_the_object():
    memory = np.zeros(16 + 8)
    matrix = memory[-memory.ctypes.data % 64 // 8 :][:16].reshape(4, 4)  # JAX can share this.
    matrix[:] = np.eye(4)
    pose = compat.RigidTransform(matrix, normalize=False)
    jax.block_until_ready(pose)
    matrix[0, 3] = 1
    close(pose.as_matrix(), np.eye(4), 0)


@pytest.mark.slow
def test_any_units(rng):
    a, b, w = *rng.normal(size=(2, 5, 3)), rng.uniform(size=5)
    q = rng.normal(size=(5, 4))
    for length, weight in (1e-30, 1), (1e30, 1), (1, 1e-60), (1, 1e60):
        ours, theirs = (
            x.Rotation.align_vectors(length * a, length * b, weight * w)
            for x in (compat, transform)
        )
        close(ours[0].as_matrix(), theirs[0].as_matrix(), 2e-6)
        jitted = jax.jit(partial(compat.Rotation.align_vectors, weights=weight * w))
        close((ours[1], jitted(length * a, length * b)[1]), (theirs[1], theirs[1]), 0, 2e-6)
        ours, theirs = (
            x.Rotation.from_quat(weight * q).mean(weight * w) for x in (compat, transform)
        )
        close(ours.as_matrix(), theirs.as_matrix(), 2e-6)
