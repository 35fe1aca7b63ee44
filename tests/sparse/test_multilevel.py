from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import so2
from jaxrot._backend import DEVICE
from jaxrot._sparse import multilevel
from jaxrot._sparse.linear import Damped, conjugate_gradients
from jaxrot._sparse.multilevel import Multilevel
from jaxrot._sparse.system import Jacobians, System
from tests.helpers import close, float32_only


def chain(count, rng, dtype):
    """xᵢ₊₁ ≈ linkᵢ·xᵢ, with one run wholly fixed and another in part."""
    transports = so2.from_angle(rng.uniform(-3, 3, count).astype(dtype))
    one = jnp.broadcast_to(jnp.eye(2, dtype=dtype), transports[1:].shape)
    edges = np.c_[np.arange(count - 1), np.arange(1, count)]
    held = np.isin(np.arange(count), [0, 1, 2, 3, 5])[:, None, None]
    J = (
        jnp.where(held[edges], 0, jnp.stack([-transports[:-1], one], 1))
        .swapaxes(1, 2)
        .reshape(-1, 2, 4)
    )
    return System([Jacobians(edges, J, J)], count, 2, DEVICE, transports)


@pytest.mark.slow
@float32_only
def test_a_long_chain_needs_far_fewer_iterations_than_poses(rng, dtype):
    transports = (system := chain(10_001, rng, dtype)).transports
    # A drift that grows along the whole chain, which is the mode that local corrections miss.
    angles = np.r_[0, np.cumsum(so2.to_angle(transports[:-1].astype(float)))]
    drift = np.maximum(np.arange(len(transports)) - 5, 0) / len(transports)
    expected = (drift[:, None, None] * so2.from_angle(angles)[..., :1]).astype(dtype).reshape(-1, 1)

    @jax.jit
    def recover(x):
        matrix = Damped.of(system, system.diagonal(), Multilevel())
        M = partial(Multilevel().substitute, matrix.factorise(matrix.no_factor()).factor)
        return conjugate_gradients(DEVICE, matrix.product, M, system.product(x), 1e-6, 60)[0]

    close(recover(expected), expected, 1e-3)


def test_positive_definite_even_for_an_indefinite_system(rng, dtype, monkeypatch):
    monkeypatch.setattr(multilevel, "_MOST_DENSE", 8)
    system = chain(13, rng, dtype)
    system.jacobians[0] = system.jacobians[0]._replace(WJ=system.jacobians[0].WJ.at[8].multiply(-3))

    @jax.jit
    def inverse(system):
        factor, _ = Multilevel().factorise(system, (system.diagonal() == 0).astype(dtype))
        return Multilevel().substitute(factor, jnp.eye(26, dtype=dtype))

    M = inverse(system)
    close(M, M.T, 10 * np.finfo(dtype).eps)
    assert np.linalg.eigvalsh(M).min() > 0.1
