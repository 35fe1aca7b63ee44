"""The device check goes on after a row that fails, and a GPU's launches are counted rightly."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from benchmarks import checks, device
from benchmarks.launches import cost_of
from jaxrot import so3
from tests.helpers import ROOT


def unruly(pipe, rows, first):
    pipe.send({"rows": rows})
    for row in rows[first:]:
        if row == "crash":
            os._exit(1)
        time.sleep(600 * (row == "hang"))
        pipe.send({"ran": row})


@pytest.mark.slow
def test_it_goes_on_after_a_crash_and_a_hang_until_its_time_is_up():
    _, *found = device.results(unruly, (["a", "crash", "b", "hang", "c"],), seconds=45)
    assert [x.get("ran") or x["failed"] for x in found] == [
        "a", "its process crashed", "b", "it ran out of time", "c"
    ]  # fmt: skip


def test_a_check_fails_on_a_slight_error_and_on_nan(monkeypatch):
    exp = so3.exp
    for spoiled in lambda v: exp(v * (1 + 1e-6)), lambda v: exp(v) / (v != 0).any():
        monkeypatch.setattr(so3, "exp", spoiled)
        assert "value" in device.checked(checks.exp)["failed"]


@pytest.mark.slow
def test_it_runs_without_its_peers_and_names_them(tmp_path):
    (tmp_path / "jaxlie.py").write_text("raise ImportError('not here')")
    rows = "checks: (?!a )|core: (exp|projection)$|uses: (6D|expectation)"
    command = [sys.executable, "-m", "benchmarks.device", rows, "--items", "256"]
    # With the optimiser, which decides the rounding.
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "XLA_FLAGS": ""}
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, encoding="utf-8")
    saved = json.loads((tmp_path / "device.json").read_text())
    assert "skipped jaxlie (not here)" in printed
    assert [x["section"] for x in saved["rows"]] == ["checks"] * 8 + ["core"] * 2 + ["uses"] * 2
    assert {"jaxrot", "copy", "jax.scipy"} <= set(saved["rows"][8]["ms"])


def test_launches_are_counted_through_loops():
    def cost(loop):
        return cost_of(jax.jit(loop).lower(np.ones((99, 99))).compile().as_text())

    def step(x):
        return jax.numpy.sin(x @ x)

    one, two, three = (
        cost(lambda x, n=n: jax.lax.fori_loop(0, n, lambda _, x: step(x), x)) for n in (10, 20, 30)
    )
    assert three.launches - two.launches == two.launches - one.launches >= 10 * 2
    assert one.open_loops == 0
    assert cost(lambda x: jax.lax.while_loop(lambda x: x[0, 0] > 0, step, x)).open_loops == 1
