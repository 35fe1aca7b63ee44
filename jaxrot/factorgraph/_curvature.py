"""What the true Hessian adds to Gauss and Newton's, for each item of each factor.

That is Σ fᵢ∇²rᵢ with the force f = ρ′Λr, plus the loss's own curvature. A derivative needs it
exactly. A step does not, so it takes differences of the Jacobian, which is compiled already.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrot._backend import Floats, magnitude, over_items
from jaxrot._least_squares.manifold import Ordinary
from jaxrot._least_squares.problem import Linearisation
from jaxrot.factorgraph._items import item_curvature, linearise_item, plus

if TYPE_CHECKING:
    from jaxrot.factorgraph._problem import CheckedFactor, GraphProblem, Params

_MOST_COPIES = 2048  # Of items, at a time. A small factor takes all its steps at once.
_LINEARISATIONS_IN_A_STEP = 3  # By time, in a bundle adjustment.


def _turns(items: int, columns: int) -> int:
    """In how many equal parts a factor's columns are moved."""
    divisors = (k for k in range(1, columns + 1) if columns % k == 0)
    return next((k for k in divisors if items * columns <= k * _MOST_COPIES), columns)


def price(problem: "GraphProblem") -> int:
    """About how many of Gauss and Newton's steps take as long as `rough` does."""
    sizes = {name: math.prod(place.shape) for name, place in problem.layout.places}
    curved = (x for x in problem.factors if not x.residual.is_regular)
    turns = [_turns(len(x.indices[0]), sum(sizes[name] for name in x.names)) for x in curved]
    return max(turns, default=1) * 2 // _LINEARISATIONS_IN_A_STEP


def exact(problem: "GraphProblem", params: "Params", at: Linearisation) -> list[Any]:
    return _completed(problem, at, problem.knowing(at).mapped(item_curvature, params))


def rough(
    problem: "GraphProblem", params: "Params", at: Linearisation, diagonal: Floats
) -> list[Any]:
    xp, eps = problem.backend.xp, problem.eps
    # Over an unknown's deviation, rounding in J weighs as much as the diagonal. Where that is lost,
    # its own size has to do. Central differences are best over eps^(1/3) of such a length.
    variances = at.capped_cost / diagonal.size / xp.where(diagonal > 0, diagonal, 1)
    sizes = xp.maximum(at.magnitudes, 1)
    deviations = xp.where(diagonal > 0, xp.minimum(xp.sqrt(variances), sizes), sizes)
    lengths = xp.maximum(eps ** (1 / 3) * deviations, eps ** (2 / 3) * at.magnitudes)
    lengths = lengths.reshape(problem.layout.blocks, -1)

    def of(factor: "CheckedFactor", blocks: Any, force: Floats, gradient: Floats) -> Floats | None:
        if factor.residual.is_regular:
            return None
        own = xp.take(lengths, blocks, axis=0, mode="clip").reshape(len(blocks), -1)
        own = problem.layout.unpadded(factor.names, own)
        return _by_differences(problem, factor, params, own, force, gradient)

    notes = at.notes
    parts = map(of, problem.factors, problem.blocks, notes.force, notes.gradient)
    return _completed(problem, at, list(parts))


def _by_differences(
    problem: "GraphProblem",
    factor: "CheckedFactor",
    params: "Params",
    lengths: Floats,
    force: Floats,
    gradient: Floats,
) -> Floats:
    """The slopes (m, n, n) of Jᵀf, which is `gradient` before any step, with f held."""
    backend, xp, (m, n) = problem.backend, problem.backend.xp, lengths.shape
    width = n // _turns(m, n)
    items = problem.items(factor, params)
    copies, forces = jax.tree.map(lambda x: xp.concatenate([x] * 2 * width), (items, force))
    shapes = [dict(problem.layout.places)[name].shape for name in factor.names]
    sizes = [math.prod(shape) for shape in shapes]
    is_free = xp.stack(items.free, axis=1)[:, np.arange(len(sizes)).repeat(sizes)]
    lengths, ends = xp.where(is_free, lengths, 0), np.cumsum(sizes)

    def moved(g: Floats, v: Floats, shape: tuple[int, ...], space: Any) -> Floats:
        v = v.reshape(len(v), *shape)
        return g + v if space is Ordinary else over_items(backend, plus, (), (g, v), space)

    def slopes(directions: Floats) -> Floats:
        steps = xp.concatenate([directions, -directions])[:, None] * lengths[None]
        parts = xp.split(steps.reshape(-1, n), ends[:-1], axis=1)
        variables = list(map(moved, copies.variables, parts, shapes, factor.residual.spaces))
        J = problem.over(linearise_item, factor.residual, copies._replace(variables=variables)).J
        ahead, behind = backend.matmul(forces[:, None], J).reshape(2, width, m, n)
        ahead, behind = ahead - gradient[None], gradient[None] - behind
        central = (ahead + behind) / 2
        # A kink on one side would pass for a huge curvature. The other side is then the true one.
        gentler = xp.where(magnitude(ahead) < magnitude(behind), ahead, behind)
        change = xp.where(magnitude(ahead - behind) > magnitude(central), gentler, central)
        length = steps[:width].sum(axis=2, keepdims=True)
        each = change / xp.where(length > 0, length, np.inf)
        finite: Floats = xp.where(xp.isfinite(each), each, 0)
        return finite

    units = np.eye(n, dtype=lengths.dtype).reshape(-1, width, n)
    S = backend.map(slopes, units).reshape(n, m, n).swapaxes(0, 1)
    # On a group the slopes also have a skew part, from the Lie bracket.
    symmetric: Floats = (S + S.mT) / 2
    return symmetric


def _completed(problem: "GraphProblem", at: Linearisation, of_residuals: list[Any]) -> list[Any]:
    """With the curvature of the loss, and in whole blocks."""

    def of(factor: "CheckedFactor", S: Any, curvature: Floats | None, g: Floats) -> Floats | None:
        if curvature is not None:
            outer = curvature[:, None, None] * g[:, :, None] * g[:, None]
            S = outer if S is None else S + outer
        padded = partial(problem.layout.padded, problem.backend, factor.names)
        return None if S is None else padded(padded(S).mT).mT

    notes = at.notes
    return list(map(of, problem.factors, of_residuals, notes.loss_curvature, notes.gradient))
