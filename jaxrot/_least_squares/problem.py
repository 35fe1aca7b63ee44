"""What the solver asks of a problem and of its options, and what it gives back."""

import contextlib
from types import ModuleType
from typing import Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrot._backend import Backend, Flags, Floats, Integers, magnitude
from jaxrot._calling.arrays import Tree, as_array, working_dtype
from jaxrot._calling.errors import BadArgument, static_int
from jaxrot._calling.exports import exportable_tuple
from jaxrot._compiler.context import is_traced, values_of

T = TypeVar("T")

_MOST_UNKNOWNS_SMALL = 100  # Up to here, a step costs less than the call around it.
_LARGE_TOLERANCE = 1e-9  # A few thousandths of a standard deviation, for 10⁴ residuals.


@exportable_tuple
class Solution(NamedTuple):
    """The result of a solver.

    Attributes:
        params: The optimum, in the structure and the shapes of the start.
        cost: The cost there, a scalar.
        steps: How many steps were tried, with those that were rejected.
        converged: True only at a stationary point, to the tolerance or to rounding. If it is
            false, `params` are the best that were found, and their derivative is NaN.
    """

    params: Tree
    cost: Array
    steps: Array
    converged: Array


def nan_unless_valid(backend: Backend, found: Solution, is_valid: Flags) -> Solution:
    """A bad input that could not be refused makes the whole result NaN."""
    is_valid = is_valid & (found.cost < np.inf)
    params, cost = jax.tree.map(lambda x: backend.nan_unless(is_valid, x), found[:2])
    return Solution(params, cost, found.steps, found.converged & is_valid)


class Hessian(Protocol):
    """Gauss and Newton's JᵀWJ, in whatever form the problem keeps it."""

    def product(self, x: Floats) -> Floats: ...
    def diagonal(self) -> Floats: ...
    def changes(self, step: Floats) -> list[Floats]:
        """J·step, in the shapes of `Linearisation.residuals`."""

    def curved(self, curvature: Tree, wanted: Flags) -> Self:
        """The true Hessian, if that is `wanted`."""


class Matrix(Protocol):
    """A Hessian plus a diagonal shift. Vectors are columns."""

    def product(self, x: Floats) -> Floats: ...
    def no_factor(self) -> Tree:
        """What a loop carries until it has a factor."""

    def step(
        self, rhs: Floats, old: Tree, reuse: Flags = ..., negligible: Floats | float = ...
    ) -> "Step":
        """The solution for `rhs`, to within a `negligible` error in its energy.

        Near the optimum the matrix hardly changes, so with `reuse` it tries the old factor first.
        """

    def newton_step(self, rhs: Floats, old: Tree, keeps_old: Flags) -> tuple[Floats, Tree, Flags]:
        """A rough solution, its factor, and whether that will also serve without the shift."""


class Step(NamedTuple):
    vector: Floats
    """Zero unless the matrix `is_definite`."""
    is_definite: Flags
    is_solved: Flags
    is_singular: Flags
    """Whether it runs where the matrix is singular to rounding."""
    factor: Tree


class Linearisation(NamedTuple):
    cost: Floats
    capped_cost: Floats
    """The cost with a cap on each outlier's share. It is the scale of what is left to gain."""
    residuals: list[Floats]
    gradient: Floats
    hessian: Hessian
    diagonal: Floats
    magnitudes: Floats
    """For each unknown, the size of the number that its step is rounded into."""
    room: tuple[Floats, Floats] | None = None
    """The least and the greatest step that the bounds allow."""
    is_approximate: Flags | None = None
    """Whether the gradient is not quite the cost's, and is to vanish all the same."""
    notes: Tree = None
    """Whatever else the problem wants to keep."""


class Problem(Protocol):
    """Steps and gradients are flat vectors in the tangent at the parameters."""

    @property
    def backend(self) -> Backend: ...
    @property
    def eps(self) -> float:
        """That of the residuals, which may be evaluated in a narrower dtype than the solver's."""

    @property
    def first_damping(self) -> float: ...
    @property
    def curvature_price(self) -> int:
        """About how many ordinary steps take as long as `rough_curvature`."""

    def plus(self, params: Tree, step: Floats) -> Tree: ...
    def linearise(self, params: Tree) -> Linearisation: ...
    def rough_curvature(self, params: Tree, at: Linearisation, diagonal: Floats) -> Tree:
        """What the true Hessian adds, well enough for a step. `diagonal` is a typical one."""

    def damped(self, hessian: Hessian, diagonal: Floats, shift: Floats) -> Matrix: ...
    def agreed(self, tree: T) -> T:
        """As in `Backend`. Devices that decided apart would wait for each other for ever."""


@runtime_checkable
class Probed(Problem, Protocol):
    """A problem whose rough curvature comes from the same code as its linearisation."""

    def visit(
        self, params: Tree, step: Floats, at: Linearisation, diagonal: Floats, probes: Flags
    ) -> tuple[Tree, Linearisation, Tree]:
        """`plus` and `linearise`, and if it `probes`, the `rough_curvature` before the step."""


def with_all_digits(rounded: Solution, exact: Solution, start: Tree) -> Solution:
    """The result of an eager solve. Each parameter that started in NumPy's float64 stays in that.

    In float32 mode JAX would round it, which for a map coordinate is by half a metre.
    """

    def chosen(rounded: Floats, exact: Floats, start: object) -> Floats:
        is_wide = isinstance(start, np.ndarray | np.generic) and start.dtype.type is np.float64
        return np.array(exact, float) if is_wide and rounded.dtype != np.float64 else rounded

    return rounded._replace(params=jax.tree.map(chosen, rounded.params, exact.params, start))


def probe_lengths(xp: ModuleType, at: Linearisation, diagonal: Floats, eps: float) -> Floats:
    """How far to move each unknown for a `rough_curvature`. `diagonal` is a typical one.

    That is the slope of Jᵀf with the force f held. Differences give it from the Jacobian, which is
    compiled already.
    """
    # Over an unknown's deviation, rounding in J weighs as much as the diagonal. Where that is lost,
    # its own size has to do. Central differences are best over eps^(1/3) of such a length.
    variances = at.capped_cost / diagonal.size / xp.where(diagonal > 0, diagonal, 1)
    sizes = xp.maximum(at.magnitudes, 1)
    deviations = xp.where(diagonal > 0, xp.minimum(xp.sqrt(variances), sizes), sizes)
    return xp.maximum(eps ** (1 / 3) * deviations, eps ** (2 / 3) * at.magnitudes)


def slopes(xp: ModuleType, behind: Floats, here: Floats, ahead: Floats, length: Floats) -> Floats:
    """From three values that are `length` apart. Those that are not finite count as zero."""
    ahead, behind = ahead - here, here - behind
    central = (ahead + behind) / 2
    # A kink on one side would pass for a huge curvature. The other side is then the true one.
    gentler = xp.where(magnitude(ahead) < magnitude(behind), ahead, behind)
    change = xp.where(magnitude(ahead - behind) > magnitude(central), gentler, central)
    each = change / xp.where(length > 0, length, np.inf)
    return xp.where(xp.isfinite(each), each, 0)


def checked_working_dtype(given: DTypeLike | None) -> np.dtype[Any]:
    with contextlib.suppress(TypeError):
        if np.dtype(given) in (np.float32, np.float64):  # NumPy reads None as float64.
            return np.dtype(given)
    raise BadArgument("working_dtype", "be None, float32 or float64", repr(given))


def checked_tolerance(
    tolerance: object, unknowns: int, working: np.dtype[Any], result: np.dtype[Any]
) -> Floats:
    """By default a small problem, whose steps cost nothing, goes on for all its result's digits."""
    if tolerance is None:
        # The model still knows the way when the cost, whose error is eps, no longer does.
        finest = float(np.finfo(working).eps) ** 1.5
        enough = float(np.finfo(working_dtype(result)).eps) ** 2
        large = _LARGE_TOLERANCE * (unknowns > _MOST_UNKNOWNS_SMALL)
        return np.array(max(finest, enough, large), working)
    return values_of(positive_number("tolerance", tolerance))


def checked_max_steps(max_steps: object) -> Integers:
    return np.array(min(static_int("max_steps", max_steps, minimum=0), 2**31 - 1), np.int32)


def is_positive(x: Floats) -> Flags:
    return (x > 0) & (x < np.inf)


def positive_number(argument: str, value: object) -> Floats:
    """One number, checked unless it is traced."""
    number: Floats = as_array(argument, value)[0]
    known = values_of(number)
    if number.ndim or not (is_traced(known) or is_positive(known)):
        raise BadArgument(argument, "be one positive, finite number", repr(value))
    return number if is_traced(number) else np.asarray(number)
