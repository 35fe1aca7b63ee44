"""Poses as models hold them: as three rows, and as a rotation beside a position."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate
from scipy.spatial.transform import Rotation, Slerp

from jaxrot import curves, factorgraph, fit, io, optim, posegraph, quat_pose, se2, se3, so3
from tests.helpers import close, matrices, strict, with_jacobian

TIMES = np.array([-1, -0.75, 0.5, 0.75, 2])


def test_three_rows_become_a_pose(rng):
    x = np.float32(rng.normal(size=(2, 3, 4)))
    close(se3.from_3x4(x), np.concatenate([x, [[[0, 0, 0, 1]]] * 2], axis=1), 0)


@pytest.mark.parametrize(
    "call",
    [
        se3.log,
        se3.check,
        fit.mean_pose,
        lambda T: curves.cumulative(se3, T),
        lambda T: optim.grad(jnp.sum, se3)(T),
        lambda T: io.write_trajectory("unwritten", T, format="kitti"),
        lambda T: posegraph.cost(posegraph.PoseGraph(T, [[0, 1]], T[:1], np.eye(6))),
        lambda T: factorgraph.cost(factorgraph.FactorGraph({"T": T}, {"T": se3}, [])),
    ],
)
def test_the_error_for_three_rows_names_the_cure(call):
    with pytest.raises(ValueError, match=r"got \(2, 3, 4\). `se3.from_3x4`"):
        call(np.zeros((2, 3, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("group", [se2, se3, quat_pose], ids=lambda group: group.__name__)
def test_a_straight_path_is_a_line_beside_scipys_slerp(group, rng):
    n, t = 2 if group is se2 else 3, np.linspace(0, 1, 7)
    turns = Rotation.from_rotvec(np.array([[1, -2, 0.5], [0, 1, 3]]) * [n - 2, n - 2, 1])
    ends = np.tile(np.eye(n + 1), (2, 1, 1))
    ends[:, :n, :n], ends[:, :n, n] = turns.as_matrix()[:, :n, :n], rng.normal(size=(2, n))
    to, back = (group.from_matrix, group.to_matrix) if group is quat_pose else (jnp.asarray,) * 2
    found = back(group.interpolate(*to(ends), t, path="straight"))
    close(found[:, :n, :n], Slerp([0, 1], turns)(t).as_matrix()[:, :n, :n], 1e-6)
    close(found[:, :, n], np.outer(1 - t, ends[0, :, n]) + np.outer(t, ends[1, :, n]), 1e-6)
    with pytest.raises(ValueError, match="interpolate: `path` must be one of 'screw', 'straight'"):
        group.interpolate(*to(ends), t, path="linear")


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, np.pi])
def test_a_straight_path_has_a_constant_speed_at_0_and_at_a_half_turn(angle):
    end = se3.from_parts(matrices([0, 0, angle]).round(), [1, 2, 3])
    t = jnp.linspace(0, 1, 5)
    v = curves.velocity(se3, lambda t: se3.interpolate(se3.identity(), end, t, "straight"), t)
    close((np.linalg.norm(v[:, :3], axis=1), abs(v[:, 3:])), (14**0.5, np.eye(3)[2] * angle), 1e-5)


def tree(rng, *batch):
    """The ordinary items have five entries, as many as there are times."""
    R = so3.exp(rng.normal(size=(*batch, 5, 3)) / 2)
    return {"R": R, "x": rng.normal(size=(*batch, 5, 5)), "grip": rng.normal(size=(*batch, 5))}


def through(curve, x, t):
    """SciPy's version, along the second axis."""
    if curve is curves.piecewise:
        return interpolate.make_interp_spline(TIMES, x, 1, axis=1)(t)
    if curve is curves.bspline:
        return interpolate.BSpline(np.arange(-3, 6), x, 3, axis=1)(t)
    if curve is curves.cubic:
        slopes = np.gradient(x, TIMES, axis=1, edge_order=2)
        return interpolate.CubicHermiteSpline(TIMES, x, slopes, axis=1)(t)
    ends = [(1, (x[:, k + 1] - x[:, k]) / (TIMES[k + 1] - TIMES[k])) for k in (0, 3)]
    return interpolate.CubicSpline(TIMES, x, 1, ends)(t)


@pytest.mark.slow
@pytest.mark.parametrize("curve", [curves.piecewise, curves.cubic, curves.spline, curves.bspline])
def test_a_curve_moves_each_leaf_by_itself(curve, rng):
    keyframes, t = tree(rng, 2), np.linspace(0, 2, 9)
    times = [] if curve is curves.bspline else [TIMES]
    with strict():
        found = jax.jit(lambda x: curve({"R": so3}, *times, x, t[:, None]))(keyframes)
    close(found["R"], curve(so3, *times, keyframes["R"], t[:, None]), 1e-6)
    for name in "x", "grip":
        close(found[name], through(curve, keyframes[name], t).swapaxes(0, 1), 1e-5)


@pytest.mark.slow
def test_lists_are_arrays_and_tuples_are_branches(rng):
    R, x = so3.about_z([0.0, 1, 2]), np.float32(rng.normal(size=(3, 3)))
    expected = matrices([0, 0, 0.5]), x[:2].mean(axis=0)

    def halfway(group, keyframes):
        return curves.piecewise(group, [0, 1, 2], keyframes, 0.5)

    close(halfway((so3, None), (list(R), list(x))), expected, 1e-6)
    close(halfway([so3, None], [R, x.tolist()]), expected, 1e-6)
    close([halfway(so3, tuple(R)), halfway(None, x)], expected, 1e-6)
    close(halfway(so3, (R, R)), expected[:1] * 2, 1e-6)
    close(curves.piecewise(None, [[0, 1, 2]] * 3, x, 0.5), x[:, :2].mean(axis=1), 1e-6)


@pytest.mark.slow
def test_velocities_and_sums_of_a_tree(rng):
    given, group = tree(rng, 2), {"R": so3}
    sums = curves.cumulative(group, given, axis=1)
    close(sums["R"][:, 2], given["R"][:, 0] @ given["R"][:, 1] @ given["R"][:, 2], 1e-6)
    close([sums["x"], sums["grip"]], [given["x"].cumsum(1), given["grip"].cumsum(1)], 1e-6)

    rates = given | {"R": np.tile([0, 0, 0.5], (2, 5, 1))}
    path = curves.integrate(group, TIMES, rates, {"R": so3.about_z(1.0), "x": 7})
    close(path["R"], matrices(np.outer(1.5 + TIMES / 2, [0, 0, 1])), 1e-6)
    for name, start in ("x", 7), ("grip", 0):
        area = integrate.cumulative_trapezoid(rates[name], TIMES, axis=1, initial=0)
        close(path[name], start + area, 2e-6)

    both = curves.integrate(so3, TIMES, tuple(rates["R"]))
    close(both, (matrices(np.outer(0.5 + TIMES / 2, [0, 0, 1])),) * 2, 1e-6)

    v = curves.velocity((so3, None), lambda t: (so3.about_z(t * t), t**3), 2.0)
    close(v, (np.array([0, 0, 4]), 12), 1e-5)


@pytest.mark.slow
def test_a_trees_derivatives_are_right_at_0_and_at_a_half_turn():
    def halfway(end):
        keyframes = [so3.identity(), so3.about_z(end)], [0.0, 3 * end]
        R, x = curves.piecewise((so3, None), [0, 1], keyframes, 0.5)
        return jnp.stack([so3.log(R)[2], x])

    for end in 0.0, np.pi:
        close(with_jacobian(halfway)(end)[1], [0.5, 1.5], 1e-6)


R5, X5, POSE = np.tile(np.eye(3), (5, 1, 1)), np.zeros((5, 3)), (so3, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curves.cubic(POSE, TIMES, (R5, X5[:4]), 0), "`keyframes[1]` must have shape"),
        (lambda: curves.cubic(POSE, TIMES, (X5, R5), 0), "`keyframes[0]` must have shape"),
        (lambda: curves.spline(POSE, TIMES, (R5, 1.0), 0), "`keyframes[1]` must hold its items"),
        (lambda: curves.bspline(POSE, R5, 0), "`group[0]` must match a part of `control`"),
        (lambda: curves.bspline({"r": so3}, {"R": R5}, 0), "`group['r']` must match a part"),
        (
            lambda: curves.cumulative(POSE, (R5, X5), 1),
            "`axis` must be a batch axis of `elements[0]",
        ),
        (lambda: curves.cumulative(POSE, (R5[None], X5[None]), -3), "`axis` must count from the"),
        (lambda: curves.cumulative(POSE, (R5, X5.T)), "`elements[1]` must have 5 items"),
        (lambda: curves.integrate(POSE, TIMES, (X5, X5), (X5, 0)), "`start[0]` must have shape"),
        (lambda: curves.integrate(POSE, TIMES, (X5, X5), (None, X5.T)), "`start[1]` must broad"),
        (lambda: curves.integrate(POSE, TIMES, (X5, X5), R5[0]), "`start[1]` must be an array"),
        (lambda: curves.velocity(POSE, lambda t: (t, t), 0.0), "`curve(t)[0]` must have shape"),
    ],
)
def test_a_tree_that_does_not_fit_is_named(call, message):
    with pytest.raises(ValueError, match=rf"^curves\.\w+: {re.escape(message)}.{{,150}}$"):
        call()
