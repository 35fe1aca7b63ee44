"""Against differences, at exact rotations and along directions that leave the manifold."""

import jax
import numpy as np
import pytest

from jaxrot import se3
from jaxrot.compat import RigidTransform, Rotation, Slerp
from tests.helpers import close, finite_differences, matrices, quaternions

V = np.array([[0.9, -0.7, 0.8], [0.1, 0.2, -0.3]])
R, Q = matrices(V), quaternions(V)
CASES = {
    "from_matrix": (lambda M: Rotation.from_matrix(M).as_rotvec(), R[0]),
    "from a noisy matrix": (lambda M: Rotation.from_matrix(M).as_quat(), R[0] + 0.1),
    "assume_valid": (lambda M: Rotation.from_matrix(M, assume_valid=True).as_mrp(), R[0]),
    "from_quat": (lambda q: (Rotation.from_quat(q) ** 0.3).as_euler("zyx"), Q[0]),
    "a product": (lambda q: (Rotation(q[0]) * Rotation(q[1]).inv()).apply(V.tolist()), Q),
    "mean": (lambda M: Rotation.from_matrix(M).mean().as_matrix(), R),
    "align_vectors": (lambda a: Rotation.align_vectors(a, V.tolist())[0].as_rotvec(), V @ R[1]),
    "Slerp": (lambda q: Slerp([0, 1], Rotation(q))(0.3).as_rotvec(), Q),
    "a pose": (
        lambda T: RigidTransform(se3.from_parts(T[:, :3], T[:, 3])).as_exp_coords(),
        np.c_[R[0], V[1]],
    ),
    "from_dual_quat": (lambda d: RigidTransform.from_dual_quat(d).as_dual_quat(), Q.ravel()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.x64
def test_the_jacobian_in_float32(name):
    function, x = CASES[name]
    expected = finite_differences(jax.jit(function), x)
    with jax.enable_x64(False):
        close(jax.jit(jax.jacrev(function))(x), expected, 1e-5)
