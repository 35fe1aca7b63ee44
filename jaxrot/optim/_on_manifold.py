"""Gradients in the tangent, and Optax's optimisers on groups."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import optax
from jax import Array

from jaxrot import son
from jaxrot._calling.arrays import Tree, as_array
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._families import Groups
from jaxrot._least_squares.manifold import Manifold, group_of

_SEARCHES = optax.ScaleByBacktrackingLinesearchState, optax.ScaleByZoomLinesearchState
# The fields in which optimisers remember a position, to subtract from a later one.
_POSITIONS = {
    "ScaleByLBFGSState": "params",
    "ScaleByDistanceOverGradientsState": "init_params",
    "ScheduleFreeState": "z",
    "COCOBState": "init_particles",
    "DoGState": "init_params",
    "DoWGState": "init_params",
    "MadgradState": "x0",
    "MechanicState": "x0",
    "ProdigyState": "params0",
    "SAMState": "cache",
}
# These remember sums over positions, which cannot be carried from one chart to the next.
_REFUSED = "MomoState", "MomoAdamState"


@reporting
def value_and_grad(
    f: Callable[..., Any], groups: Groups, has_aux: bool = False
) -> Callable[..., tuple[Any, Any]]:
    """As `jax.value_and_grad` in the first argument, with the gradient in the tangents.

    At the parameters g, that is the gradient of v ↦ f(plus(g, v)) at v = 0. It has the structure of
    g, and each leaf has the shape that its group's `plus` takes. `groups` is as in the module's
    help. With `has_aux`, `f` returns a pair, and so the result is ((value, aux), gradient).

    >>> from jaxrot import so3
    >>> value, gradient = value_and_grad(lambda R: R[1, 0], so3)(so3.identity())
    >>> float(value), gradient + 0
    (0.0, Array([0., 0., 1.], dtype=float32))
    """

    @reporting
    def at(params: Tree, /, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        params = jax.tree.map(lambda x: as_array("params", x)[0], params)
        spaces = Manifold.of(groups, params).spaces
        # The solvers step through SO(n) by vectors, but its own `plus` takes skew matrices.
        manifold = Manifold(tuple(son if group_of(x) is son else x for x in spaces))
        value, raw = jax.value_and_grad(f, has_aux=has_aux)(params, *args, **kwargs)
        return value, manifold.pull_back(params, raw)

    return at


@reporting
def grad(f: Callable[..., Any], groups: Groups, has_aux: bool = False) -> Callable[..., Any]:
    """As `jax.grad` in the first argument, with the gradient in the tangents.

    Its shapes, and `has_aux`, are as in `value_and_grad`. A step downhill from g is
    `plus(g, -rate * gradient)`.

    >>> from jaxrot import so3
    >>> grad(lambda R: so3.angle(R) ** 2 / 2, so3)(so3.about_z(0.5)).round(4) + 0
    Array([0. , 0. , 0.5], dtype=float32)
    """
    both = value_and_grad(f, groups, has_aux)

    def at(params: Tree, /, *args: Any, **kwargs: Any) -> Any:
        value, gradient = both(params, *args, **kwargs)
        return (gradient, value[1]) if has_aux else gradient

    return at


def _is_state(node: Tree) -> bool:
    # Flax's variables are no tuples, but pass on the attributes of one that they hold.
    return isinstance(node, tuple) and hasattr(node, "_fields")


def _map_unmasked(function: Callable[[Any, Any], Any], own: Tree, whole: Tree) -> Tree:
    """Within `optax.masked` or `optax.partition`, a state holds only some of the parameters."""

    def is_masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(
        lambda x, y: x if is_masked(x) else function(x, y), own, whole, is_leaf=is_masked
    )


def _update_states(change: Callable[[Any], Any], state: Tree) -> Tree:
    """Apply `change` to each named tuple within an optimiser's state, the innermost first."""

    def visit(node: Tree) -> Tree:
        if not _is_state(node):
            return node
        return change(type(node)(*(_update_states(change, part) for part in node)))

    return jax.tree.map(visit, state, is_leaf=_is_state)


def _with_search_gradient(state: Tree, gradient: Callable[[], Any]) -> Tree:
    """`optax.value_and_grad_from_state` needs a line search to keep the ordinary gradient."""

    def change(node: Tree) -> Tree:
        if not isinstance(node, _SEARCHES) or node.grad is None:
            return node
        return node._replace(grad=_map_unmasked(lambda _, new: new, node.grad, gradient()))

    return _update_states(change, state)


def _with_positions_moved(state: Tree, shift: Callable[[], Any]) -> Tree:
    """A step along the group changes log(g) by another amount, and at a half turn log jumps."""

    def change(node: Tree) -> Tree:
        if (name := _POSITIONS.get(type(node).__name__)) is None:
            return node
        moved = _map_unmasked(lambda x, dx: x + dx.astype(x.dtype), getattr(node, name), shift())
        return node._replace(**{name: moved})

    return _update_states(change, state)


def _refuse_unfit(node: Tree) -> Tree:
    if type(node).__name__ in _REFUSED:
        raise BadArgument(
            "optimizer", "not model the loss in flat coordinates", type(node).__name__
        )
    return node


def _in_chart(function: Callable[..., Any], place: Callable[[Any], Any]) -> Callable[..., Any]:
    @functools.wraps(function)  # Optax reads its signature.
    def of_coordinates(x: Tree, *args: Any, **kwargs: Any) -> Array:
        return function(place(x), *args, **kwargs)

    return of_coordinates


@reporting
def on_manifold(
    optimizer: optax.GradientTransformation, groups: Groups
) -> optax.GradientTransformationExtraArgs:
    """Make an Optax optimiser move rotations and poses along their groups.

    The result takes the ordinary `jax.grad`, and gives updates of the parameters' shapes for
    `optax.apply_updates`. `groups` is as in the module's help.

    `optimizer` sees each group element g as log(g), and its gradient in the tangent at g. So its
    state has the tangent's size, and weight decay pulls towards the identity along the geodesic.
    Every step is projected, so rounding does not pile up. Line searches run along the geodesic.

    Wrap a whole `optax.chain`. Anything that changes the updates afterwards leaves the group.

    >>> from jaxrot import so3
    >>> R, sgd = so3.identity(), on_manifold(optax.sgd(0.25), so3)
    >>> gradient = jax.grad(lambda R: -R[1, 0])(R)
    >>> updates, state = sgd.update(gradient, sgd.init(R), R)
    >>> so3.log(optax.apply_updates(R, updates)).round(4) + 0
    Array([0.  , 0.  , 0.25], dtype=float32)
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise BadArgument("optimizer", "be an Optax transformation", repr(optimizer), TypeError)
    inner = optax.with_extra_args_support(optimizer)

    @reporting
    def init(params: Tree) -> Tree:
        if not jax.tree.leaves(params):  # The stand-in of `optax.tree_utils.tree_map_params`.
            return inner.init(params)
        if isinstance(params, optax.LookaheadParams):
            raise BadArgument(
                "optimizer", "keep one set of parameters", "lookahead's fast and slow"
            )
        state = _update_states(_refuse_unfit, inner.init(Manifold.of(groups, params).log(params)))
        return _with_search_gradient(state, lambda: optax.tree.zeros_like(params))

    @reporting
    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise BadArgument("params", "be given, as in update(gradients, state, params)", None)
        manifold, charted = Manifold.of(groups, params), dict(extra)
        origin, gradient = manifold.log(params), manifold.pull_back(params, updates)
        place = partial(manifold.at, params, origin)
        for name in extra.keys() & {"value_fn", "obj_fn"}:
            charted[name] = _in_chart(extra[name], place)
        if "grad" in extra:
            charted["grad"] = manifold.pull_back(params, extra["grad"])
        if "grad_fn" in extra:
            raise BadArgument("grad_fn", "be left out (use SAM without opaque_mode)", "a function")
        state = _with_search_gradient(state, lambda: gradient)
        step, state = inner.update(gradient, state, origin, **charted)
        change = manifold.difference(params, step)
        moved = optax.apply_updates(params, change)

        def new_gradient() -> Tree:
            names = inspect.signature(extra["value_fn"]).parameters
            takes_all = any(p.kind is p.VAR_KEYWORD for p in names.values())
            given = extra.keys() - {"value", "grad", "value_fn"}
            options = {k: extra[k] for k in given if takes_all or k in names}
            return jax.grad(extra["value_fn"])(moved, **options)

        def shift() -> Tree:
            return optax.tree.sub(manifold.log(moved), optax.apply_updates(origin, step))

        state = _with_positions_moved(state, shift)
        return change, _with_search_gradient(state, new_gradient)

    return optax.GradientTransformationExtraArgs(init, update)
