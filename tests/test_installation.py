"""What a fresh process loads, and what it can do without."""

import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

import jaxrot
from tests.helpers import ROOT


def run(program, *flags):
    command = [sys.executable, *flags, "-c", program]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout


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


def test_the_solver_needs_neither_metis_nor_qdldl(data):
    program = f"""
import sys
sys.modules["pymetis"] = sys.modules["qdldl"] = None
from jaxrot import posegraph
found = posegraph.solve(posegraph.read_g2o({str(data / "intel.g2o")!r}))
print(found.converged, round(float(found.cost), 3))
"""
    assert run(program) == "True 22.502\n"


@pytest.mark.parametrize(
    ("platform", "machine", "compiled"),
    [
        ("linux", "x86_64", {"pymetis", "qdldl"}),
        ("linux", "aarch64", {"qdldl"}),
        ("darwin", "arm64", {"pymetis", "qdldl"}),
        ("win32", "AMD64", {"qdldl"}),
    ],
)
def test_a_compiled_helper_is_required_only_where_it_has_a_wheel(platform, machine, compiled):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    here = {"sys_platform": platform, "platform_machine": machine, "python_version": "3.13"}
    optional = [x for x in map(Requirement, project["dependencies"]) if x.marker]
    assert {x.name for x in optional if x.marker.evaluate(here)} == compiled
