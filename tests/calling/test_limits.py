import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import losses, montecarlo, optim, so3, son
from jaxrot._calling import errors
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.symmetry_group("C100000000"), "limit of 1,000,000"),
        (lambda: losses.symmetry_group("D" + "9" * 5000), "limit of 1,000,000"),
        (lambda: son.embed(np.eye(2), 10**6), "limit of 20,000"),
        (lambda: son.bch(np.eye(2), np.eye(2), 10**4), "limit of 32"),
        (lambda: so3.compose(so3.identity((10**6, 1)), so3.identity(10**6)), "`result` must"),
        (
            lambda: montecarlo.expectation(jnp.trace, jax.random.key(0), 2**40, chunk_size=2**35),
            "limit",
        ),
        (lambda: optim.least_squares(so3.log, so3.identity(20_000), so3), "factorgraph.solve"),
    ],
)
def test_absurd_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_manual_lists_every_limit():
    section = (ROOT / "docs/numerics.md").read_text("utf-8").split("## Limits")[1].split("\n## ")[0]
    values = [
        value for name, value in vars(errors).items() if name.isupper() and isinstance(value, int)
    ]
    assert re.findall(r"\| ([\d,]+) \|\n", section) == [f"{value:,}" for value in values]
