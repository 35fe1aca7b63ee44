"""The branches that only a GPU or a TPU takes, forced on the CPU."""

import contextlib
from unittest import mock

import jax
import numpy as np
import pytest
from jax import lax

from benchmarks.graphs import torus
from jaxrot import posegraph, sample
from jaxrot._sparse import analysis
from jaxrot.factorgraph import _placement
from tests.contract.common import value_and_gradient
from tests.contract.rows import cases
from tests.helpers import close


@contextlib.contextmanager
def as_on_cuda():
    taken = []

    def choose(*operands, default, **branches):
        taken.append(branches.get("cuda", default))
        return taken[-1](*operands)

    jax.clear_caches()
    with mock.patch.object(lax, "platform_dependent", choose):
        yield
    jax.clear_caches()
    assert taken


@pytest.mark.slow(unless="matrix")
@pytest.mark.parametrize("row", cases(quick="", only=r"quat\.(compose|(to|from)_matrix)"))
def test_a_kernel_for_cuda(row):
    arrays = row.inputs(np.float32)
    expected = value_and_gradient(row, *arrays)
    with as_on_cuda():
        close(value_and_gradient(row, *arrays), expected, 2e-6, 2e-6)


@pytest.mark.x64
def test_a_gpu_draws_the_same_rotations():
    expected = sample.uniform(jax.random.key(0), 9)
    with as_on_cuda():
        close(sample.uniform(jax.random.key(0), 9), expected, 1e-14)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_eager_solve_stays_on_an_accelerator_and_takes_no_more_steps(platform, monkeypatch):
    graph = torus(laps=6, lap=12)
    expected = posegraph.solve(graph)
    for module in analysis, _placement:
        monkeypatch.setattr(module, "platform", lambda: platform)
    monkeypatch.setattr(analysis, "HostCholesky", None)
    analysis._most_recent.cache_clear()
    found = posegraph.solve(graph)
    assert found.converged
    assert found.steps <= expected.steps + 2
    close(found.cost, expected.cost, 0, 1e-4)
    close(found.params, expected.params, 2e-3)
