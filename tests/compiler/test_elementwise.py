import jax
import numpy as np
import pytest

from jaxrot._formulas.trig import arctan2
from tests.helpers import close


@pytest.mark.versions
@pytest.mark.parametrize("axes", [(2, 2), (1, 2), (None, 2)])
def test_each_operand_may_be_mapped_over_any_axis(axes, rng):
    y, x = np.float32(rng.normal(size=(2, 3, 3, 3)))
    y = y[0] if axes[0] is None else y
    first = (
        a if axis is None else np.moveaxis(a, axis, 0) for a, axis in zip((y, x), axes, strict=True)
    )
    close(jax.jit(jax.vmap(arctan2, axes))(y, x), np.arctan2(*first), 1e-6)
