"""NumPy's backend does what JAX's does, and the devices of a mesh decide together."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxrot import factorgraph
from jaxrot._backend import DEVICE, HOST, Backend, over_items
from tests.compiled import loops_with_collectives
from tests.factorgraph.test_solve import landmarks
from tests.helpers import close


def scaled(factor, item, power):
    return factor * item**power


@pytest.mark.parametrize("backend", [HOST, DEVICE], ids=["host", "device"])
def test_sums_minima_and_items(backend, rng):
    values, index = np.float32(rng.normal(size=(700, 2))), rng.integers(0, 4, 700)
    sums = [values[index == k].sum(axis=0) for k in range(5)]
    close(backend.segment_sum(values, index, 5), np.array(sums), 1e-4)
    least = [values[index == k, 0].min(initial=9) for k in range(5)]
    close(backend.segment_min(values[:, 0], index, np.full(5, 9, np.float32)), np.array(least), 0)
    close(over_items(backend, scaled, (np.float32(3),), values, 2), 3 * values**2, 0, 1e-6)


@pytest.mark.slow
def test_devices_that_round_their_sums_differently_take_the_same_steps(monkeypatch):
    """A device that left a loop early would leave the others waiting in a collective."""
    graph, mesh, exact = landmarks(poses=6), Mesh(jax.devices("cpu")[:2], "d"), Backend.segment_sum

    def as_on_a_gpu(*arguments):
        def off(x):
            return x + (1e-12 * lax.axis_index("d") * x).astype(x.dtype)

        specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(), "check_vma": False}
        return jax.shard_map(off, mesh=mesh, **specs)(exact(*arguments))

    def solve(params):
        return factorgraph.solve(replace(graph, params=params), mesh=mesh)

    monkeypatch.setattr(Backend, "segment_sum", as_on_a_gpu)
    with jax.enable_x64(True):
        params = jax.tree.map(lambda x: np.asarray(x, float), graph.params)
        program = jax.jit(solve).lower(params).compile()
        loops = loops_with_collectives(program.as_text())
        assert loops
        assert all(loops.values())
        found = program(params)
    assert found.converged
    for x in jax.tree.leaves((found.params, found.steps)):
        close(*(shard.data for shard in x.addressable_shards), 0)
