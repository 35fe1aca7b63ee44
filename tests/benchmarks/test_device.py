"""The device check goes on after a row that fails, and a GPU's launches are counted rightly."""

import jax
import numpy as np
import pytest

from benchmarks import checks, device
from benchmarks.launches import cost_of
from jaxrot import so3
from tests.benchmarks.unruly import unruly


@pytest.mark.slow
def test_it_goes_on_after_a_crash_and_a_hang_until_its_time_is_up():
    _, *found = device.results(unruly, (["a", "crash", "b", "hang", "c"],), seconds=12)
    assert [x.get("ran") or x["failed"] for x in found] == [
        "a", "its process crashed", "b", "it ran out of time", "c"
    ]  # fmt: skip


@pytest.mark.slow
@pytest.mark.optimised
def test_a_check_fails_on_a_slight_error_and_on_nan(monkeypatch):
    exp = so3.exp
    for spoiled in lambda v: exp(v * (1 + 1e-6)), lambda v: exp(v) / (v != 0).any():
        monkeypatch.setattr(so3, "exp", spoiled)
        assert "value" in device.checked(checks.exp)["failed"]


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
