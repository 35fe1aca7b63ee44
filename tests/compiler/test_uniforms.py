import jax
import numpy as np
import pytest

from jaxrot._compiler.fusion.uniforms import uniforms


@pytest.mark.versions
@pytest.mark.parametrize(
    ("impl", "partitionable"), [("threefry2x32", True), ("threefry2x32", False), ("rbg", True)]
)
def test_they_are_jaxs_own_to_the_last_bit(impl, partitionable):
    def both(key):
        return [draw(key, (7, 300), np.float32) for draw in (uniforms, jax.random.uniform)]

    with jax.threefry_partitionable(partitionable):
        keys = jax.random.split(jax.random.key(5, impl=impl), 3)
        np.testing.assert_array_equal(*jax.jit(jax.vmap(both))(keys))
