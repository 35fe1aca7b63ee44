"""Each function that writes a rotation matrix or a pose, fed with a small random step v."""

import numpy as np

from tests.helpers import matrices, quaternions


def _lengths(v):
    return np.linalg.norm(v, axis=1, keepdims=True)


def _planar(v):
    return matrices(v * [0, 0, 1])[:, :2, :2]


def _pose(R):
    T = np.tile(np.eye(R.shape[-1] + 1), (len(R), 1, 1))
    T[:, :-1, :-1], T[:, :-1, -1] = R, R[:, 0]
    return T


def _skew(v):
    """In four dimensions."""
    A = np.zeros((len(v), 4, 4))
    A[:, *np.triu_indices(4, 1)] = np.c_[v, np.roll(v, 1, axis=0)]
    return A - A.mT


def _cayley(v):
    return np.linalg.solve(np.eye(4) - _skew(v) / 2, np.eye(4) + _skew(v) / 2)


def _anywhere(v):
    """Rotation vectors of all sizes, where a long chain spends its time."""
    return np.random.default_rng(1).normal(0, 2, v.shape)


def _group(name, element, tangent):
    return {
        f"{name}.exp": lambda v: [tangent(v)],
        f"{name}.project": lambda v: [element(v)],
        f"{name}.compose": lambda v: [element(_anywhere(v)), element(v)],
        f"{name}.plus": lambda v: [element(_anywhere(v)), tangent(v)],
        f"{name}.interpolate": lambda v: [element(_anywhere(v)), element(v), 0.3 + 0 * v[:, 0]],
    }


def _repeated(x, count):
    return np.stack([np.roll(x, k, axis=0) for k in range(count)], axis=1)


def _clouds(v):
    source = _repeated(_anywhere(v), 5)
    return [source, source @ matrices(v).mT, np.ones((len(v), 5))]


def _keyframes(v, count):
    return [
        np.arange(count) + 0 * v[:, :1],
        _repeated(matrices(_anywhere(v) / 4), count),
        v[:, 0] + 0.5,
    ]


def _outer(q):
    return (np.eye(4) - q[:, None] * q[..., None])[:, *np.triu_indices(4)]


STEPS = {
    **_group("so2", _planar, lambda v: v[:, 2:]),
    **_group("so3", matrices, lambda v: v),
    **_group("son", _cayley, _skew),
    **_group("se2", lambda v: _pose(_planar(v)), lambda v: v),
    **_group("se3", lambda v: _pose(matrices(v)), lambda v: np.c_[v, v]),
    **_group("sim3", lambda v: _pose(matrices(v)), lambda v: np.c_[v, v, 0 * v[:, 0]]),
    **{f"so3.about_{axis}": lambda v: [v[:, 0]] for axis in "xyz"},
    "so3.between": lambda v: [_anywhere(v), (matrices(v) @ _anywhere(v)[..., None])[..., 0]],
    "so3.from_two_axes": lambda v: [matrices(v)[..., 2], matrices(v)[..., 1]],
    "so3.change_basis": lambda v: [matrices(v), matrices(_anywhere(v))],
    "so3.swing_twist": lambda v: [matrices(v), _anywhere(v)],
    "so3.reduce": lambda v: [matrices(v), *(_repeated(matrices(_anywhere(v)), k) for k in (2, 3))],
    "so2.from_angle": lambda v: [v[:, 0]],
    "so2.from_shears": lambda v: [np.c_[(t := -np.tan(v[:, 0] / 2)), np.sin(v[:, 0]), t]],
    "quat.to_matrix": lambda v: [quaternions(v)],
    "quat.adjoint": lambda v: [quaternions(v)],
    "quat_pose.to_matrix": lambda v: [np.c_[v, quaternions(v)]],
    "euler.to_matrix": lambda v: [v],
    "davenport.to_matrix": lambda v: [v],
    "axis_angle.to_matrix": lambda v: [v, _lengths(v)[:, 0]],
    "gibbs.to_matrix": lambda v: [v / 2],
    "mrp.to_matrix": lambda v: [v / 4],
    "sine_vector.to_matrix": lambda v: [v * np.sinc(_lengths(v) / np.pi)],
    "se3.from_points": lambda v: [0 * v, matrices(v)[:, 0], matrices(v)[:, 1]],
    "se3.from_dual_quat": lambda v: [np.c_[quaternions(v), quaternions(v)]],
    "sim3.inverse": lambda v: [_pose(matrices(v))],
    "sim3.rotation": lambda v: [_pose(matrices(v))],
    "son.cayley": lambda v: [_skew(v) / 2],
    "son.polar": lambda v: [2 * _cayley(v)],
    "son.gram_schmidt": lambda v: [_cayley(v)],
    "son.plane_rotation": lambda v: [v[:, 0]],
    "son.from_givens": lambda v: [np.c_[v, np.roll(v, 1, axis=0)]],
    "son.from_planes": lambda v: [_cayley(_anywhere(v)), v[:, :2]],
    "son.split_last_axis": lambda v: [_cayley(v)],
    "son.join_last_axis": lambda v: [_cayley(v)[..., 3], matrices(np.roll(v, 2, axis=0))],
    "son.from_quat_pair": lambda v: [quaternions(v), quaternions(np.roll(v, 1, axis=0))],
    "heads.from_4d": lambda v: [quaternions(v)],
    "heads.from_6d": lambda v: [matrices(v)[:, :2].reshape(-1, 6)],
    "heads.from_9d": lambda v: [matrices(v).reshape(-1, 9)],
    "heads.from_10d": lambda v: [_outer(quaternions(v))],
    **{
        f"fit.{name}": lambda v: [_repeated(matrices(v), 5), np.ones((len(v), 5))]
        for name in ("mean", "geodesic_mean", "geodesic_median")
    },
    "fit.mean_pose": lambda v: [_repeated(_pose(matrices(v)), 5), np.ones((len(v), 5))],
    "fit.align_vectors": _clouds,
    "fit.align_points": _clouds,
    "curves.piecewise": lambda v: _keyframes(v, 2),
    "curves.bspline": lambda v: [_repeated(_planar(_anywhere(v)), 4), v[:, 0] + 0.5],
    "curves.cumulative": lambda v: [_repeated(_pose(_planar(v)), 3)],
    "kinematics.forward": lambda v: [_repeated(_pose(matrices(_anywhere(v))), 3)],
    "kinematics.relative": lambda v: [_repeated(matrices(_anywhere(v)), 3)],
}
"""By the name of its row, the arguments for steps (count, 3)."""

NO_STEP = (
    r"(so[23n]|se[23])\.(inverse|rotation|adjoint)|\w+\.from_parts|son\.embed"  # They only copy.
    r"|se3\.from_3x4"  # So does this.
    r"|curves\.spline"  # It ends as `piecewise` does.
    r"|son\.to_planes|harmonics\.wigner_d"  # A basis, and a representation.
)
