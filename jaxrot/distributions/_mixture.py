"""A weighted sum of distributions of one kind."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import (
    ArrayLike,
    Shape,
    as_array,
    as_shape,
    batch_shapes,
    check_key,
    common_dtype,
    working_dtype,
)
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._compiler.context import jit
from jaxrot._compiler.derivatives.implicit import underivable
from jaxrot._compiler.fusion.layout import scalar
from jaxrot._compiler.fusion.uniforms import uniforms
from jaxrot._compiler.programs.sharding import with_automatic_sharding
from jaxrot._formulas.interpolation import pick
from jaxrot.distributions._base import Distribution, method
from jaxrot.distributions._isotropic import IsotropicGaussian
from jaxrot.distributions._matrix_fisher import MatrixFisher
from jaxrot.distributions._tangent_normal import TangentNormal

Components = IsotropicGaussian | MatrixFisher | TangentNormal
_ITEMS = {"components": ("k",), "logits": ("k",)}


def _joint(logits: Array, log_probs: Array) -> Array:
    """log p(component, R). Where the weight is zero, the component has no say."""
    # Stored, or each and its maximum could round differently, and exp would magnify that.
    log_weights, log_probs = jax.nn.log_softmax(scalar(logits)), scalar(log_probs)
    return log_weights + jnp.where(log_weights == -jnp.inf, 0, log_probs)


@method("Mixture.log_prob", logits=("k",), log_probs=("k",))
def _log_prob(logits: Array, log_probs: Array) -> Array:
    return jax.nn.logsumexp(_joint(logits, log_probs), axis=-1)


@method("Mixture.score", logits=("k",), log_probs=("k",), scores=("k", 3))
def _score(logits: Array, log_probs: Array, scores: Array) -> Array:
    shares = jax.nn.softmax(_joint(logits, log_probs))[..., None]
    return jnp.sum(shares * jnp.where(shares == 0, 0, scores), axis=-2)


def _batch(components: Components) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*batch_shapes(vars(components), components._items).values())


def _quantile(weights: Array, u: Array) -> Array:
    """The index at which the running sum of the weights passes the share u < 1, by bisection."""
    weights, last = lax.stop_gradient(weights), weights.ndim - 1
    # However the sums are rounded, they never fall, and a weight of zero adds nothing to them.
    sums = lax.cummax(jnp.where(weights > 0, lax.cumsum(weights, last), 0), last)
    target, index = u * sums[..., -1], jnp.zeros_like(u, jnp.int32)
    for power in reversed(range((weights.shape[-1] - 1).bit_length())):
        later = jnp.minimum(index + 2**power, weights.shape[-1] - 1)
        index = jnp.where(pick(sums, later - 1) <= target, later, index)
    return index


@jit("shape")
def _sample(logits: Array, components: Components, key: Array, shape: tuple[int, ...]) -> Array:
    """It chooses the parameters first, so that each sample costs one draw."""
    batch = jnp.broadcast_shapes(logits.shape, _batch(components))
    choosing, drawing = jax.random.split(key)
    logits = jnp.broadcast_to(logits.astype(working_dtype(logits.dtype)), batch)
    weights = jax.nn.softmax(scalar(logits))[(None,) * len(shape)]
    which = _quantile(weights, uniforms(choosing, shape + batch[:-1], logits.dtype))

    def chosen(name: str) -> Array:
        item: Any = components._items[name]
        options = jnp.broadcast_to(getattr(components, name), batch + item)
        return pick(options[(None,) * len(shape)], which)

    R = components._unflatten(None, map(chosen, components._items)).sample(drawing)
    # The choice changes with the logits in jumps, so a derivative of zero would be wrong.
    zero = 0 * underivable(weights.sum(axis=-1))
    return R + zero[..., None, None].astype(R.dtype)


class Mixture(Distribution):
    """The mixture of k `components`, with the weights softmax(`logits`).

    `logits` has shape (..., k), and may hold −∞ to leave a component out. `components` is one of
    the other distributions, whose last batch axis has length k. The axes before k broadcast.

    >>> from jaxrot import so3
    >>> two = Mixture([0, 0], IsotropicGaussian(so3.about_z([0, 3]), sigma=0.1))
    >>> R = two.sample(jax.random.key(0), (1000,))
    >>> round(float((so3.angle(R) < 1).mean()), 1), two.log_prob(R).shape
    (0.5, (1000,))
    """

    _items = _ITEMS
    logits: Array
    components: Components

    @reporting
    def __init__(self, logits: ArrayLike, components: Components) -> None:
        if not isinstance(components, Components):
            expected = "be one IsotropicGaussian, MatrixFisher or TangentNormal with batch axes"
            raise BadArgument("components", expected, type(components).__name__, TypeError)
        given, typed = as_array("logits", logits)
        batch = _batch(components)
        if not batch or batch[-1] == 0:
            raise BadArgument("components", "have a last batch axis to mix", f"batch shape {batch}")
        outlines = {"components": jax.ShapeDtypeStruct(batch, given.dtype), "logits": given}
        batch_shapes(outlines, _ITEMS)
        dtype = common_dtype([given.dtype] * typed + [x.dtype for x in jax.tree.leaves(components)])
        self.logits = jnp.asarray(given, dtype)
        self.components = jax.tree.map(lambda x: x.astype(dtype), components)

    def _for_each_component(self, R: ArrayLike) -> Array:
        given, typed = as_array("R", R)
        batch = jnp.broadcast_shapes(self.logits.shape, _batch(self.components))
        outlines = {"logits": jax.ShapeDtypeStruct(batch, given.dtype), "R": given}
        batch_shapes(outlines, {"logits": ("k",), "R": (3, 3)})
        return (given if typed else given.astype(self.logits.dtype))[..., None, :, :]

    @reporting
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Rotations (*shape, *batch, 3, 3), differentiable in the components as theirs are.

        The choice of a component has no derivative, so that in `logits` is NaN, unless they are
        under `stop_gradient`. To learn them, weigh an average over each component by their softmax.
        """
        check_key(key)
        draw_all = partial(_sample, shape=as_shape(shape))
        return with_automatic_sharding(draw_all, self.logits, self.components, key)

    @reporting
    def log_prob(self, R: ArrayLike) -> Array:
        """The log density (...) at R (..., 3, 3)."""
        return _log_prob(self.logits, self.components.log_prob(self._for_each_component(R)))

    @reporting
    def score(self, R: ArrayLike) -> Array:
        """The gradient (..., 3) of `log_prob(so3.plus(R, v))` in v, at v = 0."""
        each = self._for_each_component(R)
        return _score(self.logits, self.components.log_prob(each), self.components.score(each))
