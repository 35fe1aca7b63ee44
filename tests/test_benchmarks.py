"""Each benchmark that the docs name, once, at a tiny size. No timing is asserted."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from examples.bundle_adjustment import make_problem
from jaxrot import so3
from tests.helpers import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("diffrax"), reason="needs the benchmarks extra"
    ),
]

PAGES = " ".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
NAMED = {"accuracy", *re.findall(r"\bbench-(\w+)", PAGES)}
ARGUMENTS = {
    "graphs": ["pose_graphs", "covariances", "first_calls", "small_graphs"],
    "workloads": ["so3, n points$"],
}
# In place of jaxlie, which the device check imports in each of its processes.
SPOILER = """
import os, time
from jaxrot import quat, so3

exp = so3.exp
so3.exp = lambda v: {spoiled}
quat.log = lambda _: os._exit(1)
so3.project = lambda _: time.sleep(600)
raise ImportError
"""


@pytest.fixture
def run(tmp_path):
    def run(name, *arguments, **more):
        # The folder comes first on the path, so that a test can hide a peer.
        settings = {"JAXROT_TINY": "1", "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"} | more
        command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True)

    return run


def has_a_table(printed):
    return re.search(r"^\|-.*\n\|.*\d", printed, re.MULTILINE)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("name", sorted(NAMED - {"gpu"}))
def test_it_prints_a_table(name, run):
    assert has_a_table(run(name, *ARGUMENTS.get(name, [])))


def test_bundle_adjustment(run, tmp_path):
    graph = make_problem(cameras=6, points=40)
    (seen,), T = graph.factors, np.asarray(graph.params["pose"])
    (_, i), _, (_, j) = seen.variables
    cameras = np.c_[so3.log(T[:, :3, :3]), T[:, :3, 3], graph.params["lens"]]
    with open(tmp_path / "problem-tiny.txt", "w") as file:
        print(6, 40, len(i), file=file)
        np.savetxt(file, np.c_[i, j, seen.args[0]], "%g")
        np.savetxt(file, np.append(cameras, graph.params["point"]))
    assert "problem-tiny" in run("graphs", "bundle_adjustment", JAXROT_DATA=str(tmp_path))


@pytest.mark.skipif(
    not (importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("ptxas")),
    reason="needs JAX's CUDA plugin and ptxas",
)
def test_compiling_for_a_gpu(run):
    assert "geometric mean" in run("gpu", "rollouts", "uses", "core")


def test_the_device_check_without_its_peers(run, tmp_path):
    (tmp_path / "jaxlie.py").write_text("raise ImportError('not here')")
    rows = "checks: (?!a batch of small)|core: exp$|uses: (6D|expectation|.*fits, gradient)"
    assert "skipped jaxlie (not here)" in run("device", rows, "--items", "256")
    saved = json.loads((tmp_path / "device.json").read_text())["rows"]
    assert [x["section"] for x in saved] == ["checks"] * 10 + ["core"] + ["uses"] * 3
    assert {"jaxrot", "copy", "jax.scipy"} <= set(saved[10]["ms"])


@pytest.mark.parametrize(
    ("spoiled", "rows", "causes"),
    [
        ("exp(v) / (v != 0).any()", "exp from", ["over the limit: value"]),
        (
            "exp(v * (1 + 1e-6))",
            "exp from|exp, quaternions|checks: projection|averages",
            ["over the limit: value", "its process crashed", "it ran out of time", None],
        ),
    ],
    ids=["NaN", "a slight error, a crash and a hang"],
)
def test_the_device_check_reports_a_fault_and_goes_on(spoiled, rows, causes, run, tmp_path):
    (tmp_path / "jaxlie.py").write_text(SPOILER.format(spoiled=spoiled))
    with pytest.raises(subprocess.CalledProcessError):
        run("device", rows, "--items", "256", "--seconds", "75")
    saved = json.loads((tmp_path / "device.json").read_text())["rows"]
    assert [x["failed"].split(",")[0] if "failed" in x else None for x in saved] == causes
