import json
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import euler, kinematics, quat, se3, sim3, so3
from tests.helpers import close


def test_the_panda(data):
    def numbers(joint, tag, name):
        return np.array(joint.find(tag).get(name).split(), float)

    joints = ElementTree.parse(data / "panda_no_gripper.urdf").findall("joint")
    poses = json.loads((data / "panda_fk_dataset.json").read_text())
    rpy, xyz = (
        np.array([numbers(joint, "origin", name) for joint in joints]) for name in ("rpy", "xyz")
    )
    angles = np.pad(poses["joint_states"], [(0, 0), (0, len(joints) - 7)])
    local = se3.from_parts(euler.to_matrix(rpy, "xyz") @ so3.about_z(angles), xyz)
    hand = kinematics.forward(se3, np.arange(len(joints)) - 1, local)[:, -1]
    close(se3.translation(hand), [position for position, _ in poses["ee_poses"]], 1e-6)
    close(
        se3.rotation(hand), Rotation.from_quat([q for _, q in poses["ee_poses"]]).as_matrix(), 1e-6
    )


@pytest.mark.parametrize("batch", [2, 20])
def test_a_forest_in_any_order_against_a_loop(batch, rng, dtype, eps):
    number = rng.permutation(24)
    local = np.array(se3.exp(rng.normal(size=(batch, 24, 6))))
    world, parents = local.copy(), np.full(24, -1)
    for k in range(2, 24):
        parents[number[k]] = number[rng.integers(k)]
        world[:, number[k]] = world[:, parents[number[k]]] @ local[:, number[k]]
    close(kinematics.forward(se3, parents, local.astype(dtype)), world, 64 * eps)
    close(kinematics.relative(se3, parents, world.astype(dtype)), local, 64 * eps)


def test_the_program_does_not_grow_with_the_joints():
    def lines(joints):
        slope = jax.grad(lambda q: kinematics.forward(quat, np.arange(joints) - 1, q).sum())
        return jax.jit(slope).lower(np.ones((joints, 4))).as_text().count("\n")

    assert lines(1000) <= lines(20)  # Under 16 items, a product is lowered in another way.


@pytest.mark.parametrize(
    ("parents", "message"), [([-1, 2, 1], "a cycle above joint 1"), ([-1, 0, 3], "3 for joint 2")]
)
def test_bad_trees(parents, message):
    with pytest.raises(ValueError, match=f"kinematics.forward: `parents` must .*{message}"):
        kinematics.forward(so3, parents, so3.identity(3))


@pytest.mark.parametrize("count", [0, 1, 2])
def test_roots_alone_stay_as_they_are_with_jit_disabled(count, rng):
    local = so3.exp(rng.normal(size=(count, 3)))
    with jax.disable_jit():
        np.testing.assert_array_equal(kinematics.forward(so3, [-1] * count, local), local)


@pytest.mark.slow
def test_similarities_far_from_the_origin(rng):
    world = np.float64(sim3.exp(rng.normal(0, 0.5, (2, 7))))
    expected = np.linalg.solve(*world)
    world[:, :3, 3] += 5.4e6
    close(kinematics.relative(sim3, [-1, 0], world)[1], expected, 2e-6)
