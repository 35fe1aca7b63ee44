import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import davenport
from tests.helpers import AWKWARD, close, matrices, rotation_vectors


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Gimbal")
@pytest.mark.parametrize("order", ["intrinsic", "extrinsic"])
def test_against_scipy(order, rng, dtype, eps):
    theirs, extrinsic = Rotation.from_rotvec(rotation_vectors(rng, 100)), order == "extrinsic"
    for offset in -2.5, -np.pi / 2, 0.3, 2:
        axes = np.array([[1, 0, 0], [0, 1, 0], [np.cos(offset), 0, np.sin(offset)]]) @ matrices(
            [1, 2, 3]
        )
        angles = davenport.from_matrix(theirs.as_matrix().astype(dtype), axes, extrinsic)
        close(angles[len(AWKWARD) :], theirs.as_davenport(axes, order)[len(AWKWARD) :], 256 * eps)
        close(davenport.to_matrix(angles, axes, extrinsic), theirs.as_matrix(), 16 * eps)


def test_axes_that_are_not_perpendicular():
    axes = np.array([[1.0, 0, 0], [1, 1, 0]])
    with pytest.raises(ValueError, match=r"davenport.to_quat: `axes` must each be at right angles"):
        davenport.to_quat([1, 2], axes)
    assert np.isnan(jax.jit(davenport.to_quat)(np.ones(2), axes)).all()
