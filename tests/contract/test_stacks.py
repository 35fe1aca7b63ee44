"""Loops, meshes and symbolic sizes. Every row is lowered under them, and a few are also run.

A transformation acts on one primitive at a time, so those few hold every primitive of ours.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from tests.contract.common import along, is_the_same, off_the_manifold
from tests.contract.rows import BY_NAME, ROWS, cases
from tests.helpers import close, cpu_mesh, strict

RUN = [
    "so3.exp",
    "so3.project",
    "quat.log",
    "quat.apply",
    "se3.compose",
    "euler.from_matrix",
    "euler.to_matrix",
    "sim3.exp",
    "son.log",
    "curves.cumulative",
]


def stacked(row):
    """The row under shard_map, scan and vmap at once, batched on the axis that kernels split."""

    def scan_of_vmap(*shard):
        chunks = [jnp.moveaxis(x[None], 1, -1) for x in shard]
        _, result = jax.lax.scan(lambda _, x: (None, jax.vmap(row.one, -1)(*x)), None, chunks)
        return jax.tree.map(lambda y: y[0], result)

    mesh = Mesh(np.array(jax.devices("cpu")), "i")
    return jax.shard_map(scan_of_vmap, mesh=mesh, in_specs=P("i"), out_specs=P("i"))


def sharded(row):
    """The program for explicitly sharded arguments, and those."""
    mesh = cpu_mesh()
    arrays = jax.device_put(row.inputs(np.float32), NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        return jax.jit(row).lower(*arrays), arrays


def of_any_length(row):
    (n,) = jax.export.symbolic_shape("n")
    specs = [jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype) for x in row.inputs(np.float32)]
    exported = jax.export.export(jax.jit(row))(*specs)
    assert all(y.shape[0] == n for y in exported.out_avals)
    return exported


def kinds(tree):
    return [(y.shape, y.dtype) for y in jax.tree.leaves(tree)]


@pytest.mark.parametrize("row", cases())
def test_it_lowers(row):
    arrays = row.inputs(np.float32)
    with strict():
        expected = kinds(jax.eval_shape(row, *arrays))
        assert kinds(jax.eval_shape(stacked(row), *arrays)) == expected
        of_any_length(row)
        if row.batched:
            assert kinds(sharded(row)[0].out_info) == expected


@pytest.mark.parametrize("row", cases(RUN))
def test_it_gives_the_same_values_and_two_derivatives(row):
    with strict():
        single = row.inputs(np.float32)
        is_the_same(row, of_any_length(row).call(*single), row(*single))
        if row.batched:
            program, placed = sharded(row)
            is_the_same(row, program.compile()(*placed), row(*single))
        with jax.enable_x64(True):
            found, expected = (along(f)(*off_the_manifold(row)) for f in (stacked(row), row))
    close(found, expected, 1e-12, 1e-12)


def primitives(jaxpr):
    """The names of those that are ours or that loop."""
    names = {
        x.primitive.name
        for x in jaxpr.eqns
        if x.primitive.impl.__module__.startswith("jaxrot") or x.primitive.name in ("scan", "while")
    }
    return names.union(*map(primitives, subjaxprs(jaxpr)))


@pytest.mark.slow
def test_the_rows_that_run_hold_every_primitive():
    def used_by(rows):
        return set().union(*(primitives(jax.make_jaxpr(x)(*x.inputs(np.float32))) for x in rows))

    assert used_by(map(BY_NAME.get, RUN)) == used_by(ROWS) > {"bilinear", "deferred", "scan"}
