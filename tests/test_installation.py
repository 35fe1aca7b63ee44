"""What a fresh process loads, and what it can do without."""

import subprocess
import sys

import pytest

import jaxrot
from tests.helpers import ROOT


def run(program, *flags):
    command = [sys.executable, *flags, "-c", program]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.slow
@pytest.mark.versions
def test_a_group_loads_nothing_heavy_and_works_beside_pallas_without_assertions():
    program = """
import sys, jaxrot
from jaxrot import so3
print(*{"scipy.spatial", "scipy.sparse", "optax", "pymetis", "qdldl"} & set(sys.modules), end="")
import jax.experimental.pallas
print(round(float(jaxrot.quat.angle(jaxrot.quat.from_matrix(so3.exp([0, 0, 0.5])))), 4))
"""
    assert run(program, "-O") == "0.5\n"
    assert set(jaxrot.__all__) <= set(dir(jaxrot))
    assert not hasattr(jaxrot, "so4")


@pytest.mark.slow
def test_the_solver_needs_neither_metis_nor_qdldl(data):
    program = f"""
import sys
sys.modules["pymetis"] = sys.modules["qdldl"] = None
from jaxrot import posegraph
found = posegraph.solve(posegraph.read_g2o({str(data / "intel.g2o")!r}))
print(found.converged, round(float(found.cost), 3))
"""
    assert run(program) == "True 22.502\n"
