"""Float32 steps that are right on average, so that a million of them stay on the group."""

import os
import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import curves, quat, so3
from tests.contract.common import rotation_blocks
from tests.contract.rows import cases
from tests.contract.steps import STEPS
from tests.helpers import ROOT, assert_rotation, close, quaternions
from tests.test_distributions import fisher_log_normaliser

pytestmark = pytest.mark.optimised

DEVIATIONS = np.array([0.003, 0.01, 0.02, 0.05, 0.25])


def random_steps(rng, count):
    return (DEVIATIONS[:, None, None] * rng.normal(size=(count, 3))).reshape(-1, 3)


def by_deviation(x):
    return x.reshape(len(DEVIATIONS), -1)


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(STEPS))
def test_the_determinant_is_one_on_average(row, rng):
    arrays = [np.float32(x) for x in STEPS[row.name](random_steps(rng, 20_000))]
    blocks = rotation_blocks(row(*arrays))
    assert blocks
    for R in blocks:
        close(by_deviation(np.linalg.det(R) - 1).mean(axis=1), 0, 5e-9)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX is what takes them away")
@pytest.mark.slow
def test_also_without_fused_multiply_adds_as_on_a_gpu():
    """In a new process, because XLA reads this flag only once."""
    names = "so2.project or se2.project or fit.align_vectors or bspline or from_quat_pair"
    test = f"{__file__}::test_the_determinant_is_one_on_average"
    environment = os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=AVX", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "pytest", "--slow", test, "-k", names]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


@pytest.mark.slow
@pytest.mark.needs("jaxlie")
def test_quaternion_products_are_no_more_biased_than_jaxlies(rng):
    from jaxlie import SO3

    v = np.float32(random_steps(rng, 400_000))
    q = np.float32(quaternions(rng.normal(0, 2, v.shape)))

    def growth(product):
        after, before = (np.float64(x) for x in (jax.jit(product)(q, v), q))
        return by_deviation(np.vecdot(after, after) - np.vecdot(before, before))

    ours, theirs = growth(quat.plus), growth(lambda q, v: (SO3(q) @ SO3.exp(v)).wxyz)
    chance = 3 * ours.std(axis=1) / ours.shape[1] ** 0.5
    assert (abs(ours.mean(axis=1)) < abs(theirs.mean(axis=1)) + chance).all()


@pytest.mark.slow
def test_a_metropolis_chain_of_a_million_steps():
    spectrum = np.array([20.0, 10, 5])

    def advance(R, draws):
        proposal = so3.plus(R, draws[0])
        R = jnp.where(draws[1] < (proposal - R).diagonal() @ spectrum, proposal, R)
        return R, jnp.trace(R)

    def chain(key):
        first, second = jax.random.split(key)
        steps = 0.2 * jax.random.normal(first, (10**6, 3))
        return jax.lax.scan(
            advance, so3.identity(), (steps, -jax.random.exponential(second, 10**6))
        )

    last, traces = jax.jit(chain)(jax.random.key(0))
    ahead, behind = (fisher_log_normaliser(spectrum + h) for h in (1e-4, -1e-4))
    close(np.float64(traces).mean(), 3 + (ahead - behind) / 2e-4, 0.0015)  # Three standard errors.
    close(np.linalg.det(np.float64(last)), 1, 1e-3)


@pytest.mark.slow
def test_an_identical_step_drifts_until_it_is_cured():
    v, count = np.float32([0.1, -0.2, 0.05]), 10**5

    def walk(mend):
        return jax.lax.fori_loop(0, count, lambda _, R: mend(so3.plus(R, v)), so3.identity())

    assert not so3.is_valid(jax.jit(lambda: walk(lambda R: R))())
    assert_rotation(jax.jit(lambda: walk(so3.project))(), 1e-6)
    assert_rotation(curves.cumulative(so3, so3.exp(np.tile(v, (count, 1)))), 1e-6)
