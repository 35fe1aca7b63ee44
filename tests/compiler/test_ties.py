import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot._compiler.derivatives.ties import settled

pytestmark = pytest.mark.versions


def test_a_value_and_its_derivative_read_one_copy_of_what_decides_their_branch():
    """Two copies seldom round apart, so this counts them in place of waiting for that."""

    def copies(settle):
        def branching(x):
            return jnp.where(settle(jnp.floor(x * x), x) > 1, jnp.exp(x), jnp.log(x))

        both = jax.jit(lambda x: jax.jvp(branching, (x,), (x,)))
        return both.lower(np.ones(999, np.float32)).compile().as_text().count(" floor(")

    with jax.default_device(jax.devices("cpu")[0]):
        assert copies(settled) == 1 < copies(lambda x, _: x)
