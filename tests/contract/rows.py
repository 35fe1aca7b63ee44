"""One row for each public function. A new function joins the contract suite by adding one."""

import importlib
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest

from jaxrot import (
    compat,
    distributions,
    factorgraph,
    grids,
    imu,
    io,
    montecarlo,
    optim,
    quat,
    se2,
    se3,
    so2,
    so3,
)
from tests.contract import inputs as kinds
from tests.contract.inputs import (
    ANGLE,
    ANY_MATRIX,
    ANY_QUAT,
    MATRIX,
    NOISY_MATRIX,
    PLANAR,
    POINT,
    QUAT,
    SCALAR,
    TANGENT,
    normal,
)
from tests.helpers import matrices, quaternions, unit


@dataclass(eq=False)
class Row:
    name: str
    arrays: dict
    """The kind of each array argument, by name."""
    options: dict = field(default_factory=dict)
    float32_eps: float = 16
    """How far float32 may be from float64, in eps × the size of the item."""
    batched: bool = True
    """If not, the function gives leading axes its own meaning, and the suite uses vmap."""
    library: bool = False
    """Whether it may call a library's factorisation."""
    any_shape: tuple = ()
    """Arguments with no fixed last axis."""
    variant: str = ""
    """What tells it from the function's first row."""

    @property
    def function(self):
        module, name = self.name.split(".")
        return getattr(importlib.import_module(f"jaxrot.{module}"), name)

    def one(self, *arrays):
        return self.function(**dict(zip(self.arrays, arrays, strict=True)), **self.options)

    def __call__(self, *arrays):
        return (self.one if self.batched else jax.vmap(self.one))(*arrays)

    def inputs(self, dtype, awkward=False):
        rng = np.random.default_rng(0)
        arrays = [(kind.awkward if awkward else kind.draw)(rng) for kind in self.arrays.values()]
        wide = np.complex128 if dtype == np.float64 else np.complex64
        return [x.astype(wide if np.iscomplexobj(x) else dtype) for x in arrays]


def group(module, element, tangent, point, noisy, adjoint=True, **settings):
    arguments = {
        "exp": {"v": tangent},
        "log": {"g": element},
        "compose": {"a": element, "b": element},
        "inverse": {"g": element},
        "apply": {"g": element, "points": point},
        "apply_inverse": {"g": element, "points": point},
        "plus": {"g": element, "v": tangent},
        "minus": {"a": element, "b": element},
        "interpolate": {"a": element, "b": element, "t": kinds.between(-0.5, 1.5)},
        "project": {"x": noisy},
        "is_valid": {"g": element},
    } | ({"adjoint": {"g": element}} if adjoint else {})
    return [Row(f"{module}.{name}", arrays, **settings) for name, arrays in arguments.items()]


def metric(module, element):
    return [
        Row(f"{module}.angle", {"g": element}),
        Row(f"{module}.distance", {"a": element, "b": element}),
    ]


def algebra(module, tangent, square):
    return [Row(f"{module}.hat", {"v": tangent}), Row(f"{module}.vee", {"A": square})]


def jacobians(module, tangent):
    names = [f"{side}_jacobian{end}" for side in ("left", "right") for end in ("", "_inverse")]
    return [Row(f"{module}.{name}", {"v": tangent}) for name in names]


def chart(module, coordinates, matrix=ANY_MATRIX, quat=ANY_QUAT, **settings):
    return [
        Row(f"{module}.to_matrix", coordinates, **settings),
        Row(f"{module}.to_quat", coordinates, **settings),
        Row(f"{module}.from_matrix", {"R": matrix}, **settings),
        Row(f"{module}.from_quat", {"q": quat}, **settings),
    ]


def up_to(angle):
    return kinds.limited(MATRIX, matrices, angle), kinds.limited(QUAT, quaternions, angle)


SINES = kinds.from_rotation_vectors(
    lambda v: np.sinc(np.linalg.norm(v, axis=1, keepdims=True) / np.pi) * v, largest=1.0
)
NOT_OPPOSITE = kinds.Kind(lambda rng: unit(POINT.draw(rng)) + np.array([0, 0, 2]), POINT.awkward)
SE2, SE3, SO4, SKEW = kinds.poses(PLANAR), kinds.poses(MATRIX), kinds.orthogonal(4), kinds.skew(4)
SE2_TANGENT = kinds.mapped(lambda v: v * [2, 2, 1], TANGENT)
SE3_TANGENT = kinds.mapped(lambda v: np.c_[np.roll(v, 1, axis=0), v], TANGENT)
QUAT_POSE = kinds.mapped(lambda q: np.c_[2 * np.roll(q, 3, axis=0)[:, :3], q], QUAT)
SCALES = np.exp(np.sin(np.arange(kinds.BATCH)) / 2)[:, None, None]
SIM3 = kinds.mapped(lambda T: T * SCALES ** np.array([1, 1, 1, 0]), SE3)
SIM3_TANGENT = kinds.mapped(lambda v: np.c_[v, np.roll(v[:, 0], 5) / 2], SE3_TANGENT)
SHIFTED = [kinds.Kind(lambda rng, x=x: POINT.draw(rng) + 8 * x, POINT.awkward) for x in np.eye(3)]
NOT_ZERO = kinds.Kind(POINT.draw, SHIFTED[2].draw)
NOISY_SO4 = kinds.Kind(
    lambda rng: SO4.draw(rng) + normal(4, 4, scale=0.1).draw(rng), normal(4, 4).awkward
)
SHORT_OF_HALF_TURNS = kinds.Kind(SO4.draw, SO4.draw)
WEIGHTS = kinds.Kind(kinds.between(0.5, 2, 5).draw, lambda rng: abs(normal(5).awkward(rng)))
CLOUDS = {"source": normal(5, 3), "target": normal(5, 3), "weights": WEIGHTS}
TIMES = kinds.mapped(lambda x: x + np.arange(4), kinds.between(-0.2, 0.2, 4))
LIBRARY = {"library": True, "float32_eps": 32}


def rigid(module, pose, tangent, rotation, n, **scale):
    name = "S" if scale else "T"
    return [
        *group(module, pose, tangent, normal(n), pose),
        *algebra(module, tangent, normal(n + 1, n + 1)),
        *jacobians(module, tangent),
        Row(f"{module}.from_parts", {"rotation": rotation, "translation": normal(n)} | scale),
        Row(f"{module}.rotation", {name: pose}),
        Row(f"{module}.translation", {name: pose}),
    ]


ROWS = [
    *group("so3", MATRIX, TANGENT, POINT, NOISY_MATRIX),
    *metric("so3", MATRIX),
    *algebra("so3", POINT, normal(3, 3)),
    *jacobians("so3", TANGENT),
    *(Row(f"so3.about_{axis}", {"angle": SCALAR}) for axis in "xyz"),
    Row("so3.between", {"u": NOT_OPPOSITE, "v": NOT_OPPOSITE}),
    Row("so3.from_two_axes", {"primary": SHIFTED[1], "secondary": SHIFTED[0]}, {"axes": "zy"}),
    Row("so3.bch", {"u": TANGENT, "v": TANGENT}),
    Row("so3.change_basis", {"R": MATRIX, "P": MATRIX}),
    *group("quat", QUAT, TANGENT, POINT, normal(4)),
    *metric("quat", QUAT),
    *(
        Row(f"quat.{name}", {"q": ANY_QUAT})
        for name in ("to_matrix", "canonical", "from_xyzw", "to_xyzw", "to_su2")
    ),
    Row("quat.from_matrix", {"R": ANY_MATRIX}),
    Row("quat.nearest", {"M": NOISY_MATRIX}),
    Row("quat.unroll", {"q": normal(5, 4)}, batched=False),
    Row("quat.from_su2", {"U": kinds.from_rotation_vectors(kinds.su2)}),
    *chart("euler", {"angles": TANGENT}, MATRIX, QUAT, options={"seq": "ZYX"}),
    Row("euler.is_gimbal_locked", {"R": MATRIX}, {"seq": "zxz"}),
    Row("euler.angular_velocity", {"angles": TANGENT, "rates": POINT}, {"seq": "zxz"}),
    Row("euler.rates", {"angles": TANGENT, "angular_velocity": POINT}, {"seq": "ZYX"}),
    *chart("axis_angle", {"axis": POINT, "angle": SCALAR}),
    *chart("gibbs", {"v": POINT}, *up_to(3.0)),
    *chart("mrp", {"v": POINT}),
    *chart("sine_vector", {"v": SINES}, *up_to(np.pi / 2)),
    *group("so2", PLANAR, ANGLE, normal(2), kinds.Kind(PLANAR.draw, normal(2, 2).awkward)),
    *metric("so2", PLANAR),
    *algebra("so2", ANGLE, normal(2, 2)),
    Row("so2.from_angle", {"angle": SCALAR}),
    Row("so2.to_angle", {"g": PLANAR}),
    Row(
        "so2.to_shears",
        {"g": kinds.Kind(PLANAR.draw, lambda rng: PLANAR.awkward(rng)[[0, 1, 2, 3] * 7])},
    ),
    Row("so2.from_shears", {"shears": POINT}),
    *rigid("se2", SE2, SE2_TANGENT, PLANAR, 2),
    *rigid("se3", SE3, SE3_TANGENT, MATRIX, 3),
    *group("quat_pose", QUAT_POSE, SE3_TANGENT, POINT, normal(7)),
    *(Row(f"quat_pose.{x}", {"T": QUAT_POSE}) for x in ("rotation", "translation", "to_matrix")),
    Row("quat_pose.from_parts", {"quaternion": ANY_QUAT, "translation": POINT}),
    Row("quat_pose.from_matrix", {"T": SE3}),
    *rigid("sim3", SIM3, SIM3_TANGENT, MATRIX, 3, scale=kinds.between(0.5, 2)),
    Row("sim3.scale", {"S": SIM3}),
    Row("se3.from_3x4", {"x": kinds.mapped(lambda T: T[:, :3], SE3)}),
    *(
        Row(
            f"{module}.interpolate",
            {"a": pose, "b": pose, "t": kinds.between(-0.5, 1.5)},
            {"path": "straight"},
            variant=", straight",
        )
        for module, pose in (("se2", SE2), ("se3", SE3), ("quat_pose", QUAT_POSE))
    ),
    Row("se3.from_points", {"origin": POINT, "on_x": SHIFTED[0], "in_plane": SHIFTED[1]}),
    *group("son", SO4, SKEW, normal(4), NOISY_SO4, adjoint=False, **LIBRARY),
    *algebra("son", normal(6), normal(4, 4)),
    Row("son.bracket", {"a": SKEW, "b": SKEW}),
    Row("son.bch", {"a": SKEW, "b": SKEW}),
    Row("son.cayley", {"A": SKEW}, **LIBRARY),
    Row("son.inverse_cayley", {"R": SHORT_OF_HALF_TURNS}, **LIBRARY),
    Row("son.polar", {"M": NOISY_SO4}, **LIBRARY),
    Row("son.gram_schmidt", {"M": NOISY_SO4}, **LIBRARY),
    Row("son.plane_rotation", {"angle": SCALAR}, {"n": 4, "i": 3, "j": 1}),
    Row("son.to_givens", {"R": SO4}),
    Row("son.from_givens", {"angles": normal(6)}),
    Row("son.to_planes", {"R": kinds.orthogonal(5)}, **LIBRARY),
    Row("son.from_planes", {"basis": SO4, "angles": normal(2)}),
    Row("son.embed", {"R": MATRIX}, {"n": 5}),
    Row("son.split_last_axis", {"R": SO4}),
    Row("son.join_last_axis", {"direction": normal(4), "rotation": MATRIX}),
    Row("son.to_quat_pair", {"R": SO4}),
    Row("son.from_quat_pair", {"left": ANY_QUAT, "right": ANY_QUAT}),
    *(
        Row(f"fit.{name}", {"R": kinds.several(MATRIX, 5), "weights": WEIGHTS}, batched=False)
        for name in ("mean", "geodesic_mean", "geodesic_median")
    ),
    Row("fit.align_vectors", CLOUDS, batched=False),
    Row("fit.align_points", CLOUDS, {"scale": True}, batched=False),
    Row(
        "curves.piecewise",
        {
            "times": kinds.mapped(lambda x: x[:, 1:3], TIMES),
            "keyframes": kinds.several(MATRIX, 2),
            "t": kinds.between(1.3, 1.7),
        },
        {"group": so3},
        batched=False,
    ),
    Row(
        "curves.cubic",
        {"times": TIMES, "keyframes": kinds.several(QUAT, 4), "t": kinds.between(1.3, 1.7)},
        {"group": quat},
        batched=False,
    ),
    Row(
        "sample.angle_cdf",
        {"angle": kinds.Kind(kinds.between(0.1, 3).draw, lambda rng: 4 * SCALAR.awkward(rng))},
    ),
    Row("heads.from_4d", {"x": normal(4)}),
    Row("heads.from_6d", {"x": normal(6)}),
    Row("heads.to_6d", {"R": MATRIX}),
    Row("heads.from_9d", {"x": kinds.mapped(lambda M: M.reshape(-1, 9), NOISY_MATRIX)}),
    Row("heads.from_10d", {"x": normal(10)}),
    Row("losses.geodesic", {"pred": MATRIX, "target": MATRIX}),
    Row("losses.squared_geodesic", {"pred": MATRIX, "target": MATRIX}),
    Row(
        "losses.chordal", {"pred": MATRIX, "target": MATRIX, "symmetries": kinds.several(MATRIX, 2)}
    ),
    *(
        Row(f"losses.{name}", {"pred": MATRIX, "target": MATRIX} | rest, variant=", axis")
        for name, rest in (
            ("geodesic", {"axis": NOT_ZERO}),
            ("squared_geodesic", {"symmetries": kinds.several(MATRIX, 2), "axis": NOT_ZERO}),
            ("chordal", {"axis": NOT_ZERO}),
        )
    ),
    Row(
        "losses.frame_aligned",
        {
            "frames": kinds.several(SE3, 2),
            "points": normal(5, 3),
            "true_frames": kinds.several(SE3, 2),
            "true_points": normal(5, 3),
        },
    ),
    Row(
        "curves.bspline",
        {"control": kinds.several(PLANAR, 4), "t": kinds.between(0.1, 0.9)},
        {"group": so2},
    ),
    Row(
        "curves.spline",
        {"times": TIMES, "keyframes": kinds.several(MATRIX, 4), "t": kinds.between(1.3, 1.7)},
        {"group": so3},
        batched=False,
    ),
    Row("curves.cumulative", {"elements": kinds.several(SE2, 3)}, {"group": se2}, batched=False),
    Row(
        "curves.integrate",
        {"times": TIMES, "velocities": normal(4, 3, scale=0.5), "start": QUAT},
        {"group": quat},
        batched=False,
    ),
    Row(
        "kinematics.forward",
        {"local": kinds.several(SE3, 3)},
        {"group": se3, "parents": [2, 2, -1]},
    ),
    Row(
        "kinematics.relative",
        {"world": kinds.several(MATRIX, 3)},
        {"group": so3, "parents": [2, 2, -1]},
    ),
    Row("euler.unroll", {"angles": normal(4, 3, scale=2)}, {"seq": "ZYX"}, batched=False),
    *chart(
        "davenport",
        {"angles": TANGENT},
        MATRIX,
        QUAT,
        options={"axes": [[0, 0, 1], [1, 1, 0], [3, -3, 0.5]]},
    ),
    Row("so3.swing_twist", {"R": MATRIX, "axis": POINT}),
    Row(
        "so3.reduce",
        {
            "R": ANY_MATRIX,
            "left": kinds.several(ANY_MATRIX, 2),
            "right": kinds.several(ANY_MATRIX, 3),
        },
    ),
    Row("se3.to_dual_quat", {"T": SE3}),
    Row("se3.from_dual_quat", {"d": normal(8)}),
    Row("fit.mean_pose", {"T": kinds.several(SE3, 5), "weights": WEIGHTS}, batched=False),
    Row("harmonics.spherical", {"directions": POINT}, {"max_degree": 2}),
    Row("harmonics.wigner_d", {"R": ANY_MATRIX}, {"degree": 2}),
    Row("harmonics.rotate", {"R": ANY_MATRIX, "coefficients": normal(9)}),
    Row("harmonics.basis", {"R": ANY_MATRIX}, {"max_degree": 1}),
]

BY_NAME = {row.name + row.variant: row for row in ROWS}
QUICK = ["so3.exp", "so3.log", "so3.project", "quat.compose", "quat.apply", "se3.compose"]
"""The rows whose cases are in the quick tests, and run on every version of JAX."""


def case(row, *more, id=None):
    marks = pytest.mark.versions if row.name in QUICK else pytest.mark.slow
    return pytest.param(row, *more, id=id or row.name + row.variant, marks=marks)


def cases(names=BY_NAME):
    return [case(BY_NAME[name]) for name in names]


CONSTRUCTORS = {
    "so3.identity": {},
    "quat.identity": {},
    "quat_pose.identity": {},
    "so2.identity": {},
    "se2.identity": {},
    "se3.identity": {},
    "sim3.identity": {},
    "son.identity": {"n": 4},
    "sample.uniform": {"key": jax.random.key(0)},
    "sample.uniform_quat": {"key": jax.random.PRNGKey(0)},
    "sample.uniform_son": {"key": jax.random.key(0), "n": 4},
    "sample.spiral": {"n": 5},
}
"""Functions of a dtype and no array, with the arguments that they need."""

TESTED_APART = {
    "losses.symmetry_group": "tests/test_losses.py",
    **{f"distributions.{name}": "tests/test_distributions.py" for name in distributions.__all__},
    "distributions.Mixture": "tests/test_mixture.py",
    "distributions.kl": "tests/test_moments.py",
    **{f"montecarlo.{name}": "tests/test_montecarlo.py" for name in montecarlo.__all__},
    **{f"montecarlo.{name}": "tests/test_posterior.py" for name in ("Posterior", "posterior")},
    **{f"optim.{name}": "tests/test_optim.py" for name in optim.__all__},
    **{
        f"posegraph.{name}": "tests/posegraph/test_solve.py"
        for name in ("PoseGraph", "Solution", "cost", "solve")
    },
    **{
        f"posegraph.{name}": "tests/posegraph/test_plan.py"
        for name in ("Plan", "analyse", "errors")
    },
    **{f"posegraph.{name}": "tests/posegraph/test_g2o.py" for name in ("read_g2o", "write_g2o")},
    **{f"factorgraph.{name}": "tests/factorgraph/test_solve.py" for name in factorgraph.__all__},
    **{
        f"factorgraph.{name}": "tests/factorgraph/test_trust.py"
        for name in ("Plan", "analyse", "errors")
    },
    **{
        f"factorgraph.{name}": "tests/factorgraph/test_marginalise.py"
        for name in ("joint_covariance", "marginalise")
    },
    **{
        f"io.{name}": f"tests/io/test_{name.split('_')[1]}.py" for name in io.__all__ if "_" in name
    },
    **{f"grids.{name}": "tests/grids/test_grids.py" for name in grids.__all__},
    **{f"compat.{name}": "tests/compat/test_against_scipy.py" for name in compat.__all__},
    **{f"imu.{name}": "tests/test_imu.py" for name in imu.__all__},
    **{f"fit.align_{name}_robust": "tests/test_fit_robust.py" for name in ("points", "vectors")},
    "curves.flow": "tests/test_flow.py",
    "curves.velocity": "tests/test_curves.py",
    "group.Group": "tests/test_group.py",
    **{
        f"{module}.check": "tests/test_group.py"
        for module in ("so2", "so3", "quat", "se2", "se3", "sim3", "son")
    },
    "quat_pose.check": "tests/test_quat_pose.py",
    **dict.fromkeys(
        [
            "fit.Alignment",
            "fit.RobustAlignment",
            "fit.RobustRotation",
            "io.Trajectory",
            "so3.Reduced",
        ],
        "tests/test_results.py",
    ),
}
"""Classes, and drivers of loops and files, with the file that holds them to the contract."""
