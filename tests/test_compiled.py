"""A program's launches are counted rightly."""

import jax
import numpy as np

from tests.compiled import cost_of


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
