"""Keeping a value and its derivative on the same side of a tie."""

from typing import Any, cast

from jax import Array
from jax.experimental import jet
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrot._compiler.context import in_pallas_kernel
from jaxrot._compiler.fusion.layout import hint
from jaxrot._compiler.fusion.loops import stored
from jaxrot._compiler.primitives import register_batching


def settled(x: Array, *sources: Array) -> Array:
    """Return x, for deciding a branch. If it or its sources are differentiated, store it.

    Recomputed in the derivative's loop, x could round to the other side of a tie. At a half turn
    that would pair the value of one side with the derivative of the other.
    """
    return x if in_pallas_kernel() else cast(Array, _settled.bind(x, *sources))


_settled = Primitive("settled")
_settled.def_impl(lambda x, *_: x)
_settled.def_abstract_eval(lambda x, *_: x)
# The sources are operands only so that this rule runs when x itself has no tangent.
ad.primitive_jvps[_settled] = lambda xs, dxs: (hint(xs[0], stored), dxs[0])
register_batching(_settled, lambda xs, axes: (settled(*xs), axes[0]))
cast(Any, jet.jet_rules)[_settled] = lambda xs, series: (hint(xs[0], stored), series[0])
mlir.register_lowering(_settled, lambda _, x, *sources: [x])
