import jax
import numpy as np
import pytest

from jaxrot import so3

pytestmark = pytest.mark.versions


@pytest.mark.slow
@pytest.mark.parametrize("function", [so3.log, so3.project], ids=["log", "project"])
def test_vmap_compiles_to_as_few_loops_as_a_batch(function):
    """Where a hint misses its stack, the extra loops can be a thousand times slower."""

    def with_backward(x):
        y, pull = jax.vjp(function, x)
        return pull(y)

    def loops(f):
        return (
            jax.jit(f)
            .lower(np.zeros((4096, 3, 3), np.float32))
            .compile()
            .as_text()
            .count(" fusion(")
        )

    with jax.default_device(jax.devices("cpu")[0]):
        assert loops(jax.vmap(with_backward)) == loops(with_backward)
