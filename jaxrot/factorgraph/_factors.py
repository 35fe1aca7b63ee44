"""The two commonest factors."""

from typing import Any, cast

import numpy as np

from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.manifold import space_of
from jaxrot.factorgraph._between import Between
from jaxrot.factorgraph._graph import Factor


def _between(group: Any) -> Between:
    space_of(group)
    return Between(group)


@reporting
def prior(
    group: Any,
    name: str,
    indices: ArrayLike,
    values: ArrayLike,
    information: ArrayLike | None = None,
    loss: LossName = None,
) -> Factor:
    """A factor that pulls variables towards values: r = log(value⁻¹g), or g − value for arrays.

    Args:
        group: The group of the variables, or `None` for ordinary arrays.
        name: Their name in the graph.
        indices: (m,), or one index.
        values: (m, *element), or one element for one index.
        information: (m, d, d) or (d, d), as in `Factor`.
        loss: As in `Factor`.
    """
    index, values = as_numbers("indices", indices)[0], as_array("values", values)[0]
    if index.ndim == 0:
        index, values = index[None], cast(Any, values)[None]
    return Factor(_between(group), [(name, index)], (values,), (), information, loss)


@reporting
def between(
    group: Any,
    name: str,
    edges: ArrayLike,
    measurements: ArrayLike,
    information: ArrayLike | None = None,
    loss: LossName = None,
) -> Factor:
    """A factor for measurements Z of one variable as seen from another: r = log(Z⁻¹gᵢ⁻¹gⱼ).

    Args:
        group: The group of the variables, or `None` for ordinary arrays, where r = gⱼ − gᵢ − Z.
        name: Their name in the graph.
        edges: (m, 2), the pairs of indices (i, j).
        measurements: (m, *element).
        information: (m, d, d) or (d, d), as in `Factor`.
        loss: As in `Factor`.
    """
    pairs, measured = as_numbers("edges", edges)[0], as_array("measurements", measurements)[0]
    if pairs.shape[1:] != (2,):
        raise BadArgument("edges", "have shape (m, 2)", pairs.shape)
    # Through NumPy, or inside `jit` the columns of concrete edges would come out traced.
    i, j = (pairs if is_traced(pairs) else np.asarray(pairs)).T
    return Factor(_between(group), [(name, i), (name, j)], (measured,), (), information, loss)
