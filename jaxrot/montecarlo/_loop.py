"""The loop over chunks of samples, which are random or evenly spread."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrot import sample
from jaxrot._calling.arrays import Tree, check_key, check_mesh
from jaxrot._calling.errors import CHUNK_SIZE, BadArgument, one_of, static_int
from jaxrot._calling.padding import padded_size
from jaxrot._calling.prefixes import leaf_names
from jaxrot._compiler.context import is_traced, platform
from jaxrot._compiler.fusion.layout import stage, vector
from jaxrot._compiler.programs.reuse import Program, run_compiled
from jaxrot._compiler.programs.sharding import on_every_device, replicated
from jaxrot._formulas import haar, quaternion
from jaxrot._kernels import rotations

_FEWEST_TO_COMPARE = 8  # The scatter of fewer means is often far too small.
_STRANDS = 4  # More would each be too uneven: at 16, an error bar can be 70 times as wide.

# A chunk should fit in a CPU's cache, and be large enough to fill a GPU. A TPU's compiler takes
# longer as the chunk grows: about ten seconds for this one, and minutes for a GPU's.
_CHUNKS = {"cpu": 2**15, "tpu": 2**16}
_GPU_CHUNK = 2**20
# A GPU sums a short block in one kernel, and a whole chunk in two. So a chunk that is large enough
# for a GPU is cut into blocks, each with a tally of its own.
_BLOCK, _MOST_WHOLE = 2**12, 2**16
_MOST_CHUNKS = 2**30  # Chunks are numbered in 32 bits.
_MOST_REPORTS = 100


class Sets(NamedTuple):
    """n rotations as evenly spread sets, of which the first few have one more than the rest.

    Each is turned at random as a whole, and the standard error is their scatter. If there are too
    few for that, each is dealt into strands, which are compared instead. A strand is less even than
    its set, so this errs on the wide side.
    """

    count: int  # type: ignore[assignment]  # It hides tuple.count.
    size: int
    larger: int

    @classmethod
    def of(cls, n: int, most: int, fewest: int) -> "Sets":
        """At least `fewest` sets of at most `most`."""
        count = min(n, max(fewest, -(-n // most)))
        return cls(count, *divmod(n, count))

    @property
    def strands(self) -> int:
        return 1 if self.count >= _FEWEST_TO_COMPARE else min(_STRANDS, self.size)

    def points(self, sets: int) -> int:
        return min(sets, self.count) * self.size + min(sets, self.larger)

    def draw(self, key: Array, index: Array) -> tuple[Array, Array]:
        """The rotations of a set, each of them uniform, and a mask of those that belong to it.

        If there are several strands, the mask has a column for each.
        """
        length, size = self.size + bool(self.larger), self.size + (index < self.larger).astype(int)
        length += -length % self.strands
        spiral = stage(haar.spiral(length, size if self.larger else self.size, float))
        left, right = map(vector, sample.uniform_quat(key, (2, 1)))
        q = quaternion.multiply(quaternion.multiply(left, spiral), right)
        wanted = (jnp.arange(length) < size) & (index < self.count)
        wanted = wanted if self.strands == 1 else wanted.reshape(-1, self.strands)
        return rotations.write_matrix(q), wanted


def _ceil_divide(a: int, b: int) -> int:
    return -(-a // b)


class Tally(Protocol):
    """What the loop keeps of some samples: a pytree whose size does not depend on their number."""

    fewest_sets: ClassVar[int]
    """How many sets `quasi` makes, if they fit in a chunk."""

    @classmethod
    def of(cls, values: Tree, wanted: Array) -> Self:
        """The tally of the wanted samples, whose values are along the leading axis."""

    def pooled(self) -> Self:
        """One tally of all those along the leading axis."""

    def as_sample(self) -> Self:
        """The tally of a single sample, whose values are the means of these."""

    def result(self, count: int) -> Any:
        """What the user gets, if the samples are independent."""

    def quasi_result(self, count: int, sets: Self, compared: int) -> Any:
        """The same if they came in sets, given the tally of so many sets, each `as_sample`."""


Sampler = Callable[[Array, tuple[int]], Any]
T = TypeVar("T", bound=Tally)
Tallies = list[Tally]
"""That of the samples, and with `quasi` also that of the sets."""


def combine(*parts: T) -> T:
    stacked: T = jax.tree.map(lambda *x: jnp.stack(x), *parts)
    return stacked.pooled()


def _add(so_far: Tallies, new: Tallies) -> Tallies:
    return list(map(combine, so_far, new))


def _pool_chunks(
    chunk: Callable[[Array], Tallies], rounds: int, device: Array | int, in_blocks: bool
) -> Tallies:
    """If `chunk` gives its tallies in blocks, those stay apart until the loop has ended."""

    # Reverse mode draws each chunk again, so it need not keep them all.
    @partial(jax.checkpoint, prevent_cse=False)
    def add_chunk(k: Array, so_far: Tallies) -> Tallies:
        return (jax.vmap(_add) if in_blocks else _add)(so_far, chunk(k))

    nothing = jax.tree.map(jnp.zeros_like, chunk(jnp.asarray(0)))
    # Through `device`, so that the carry is placed as that is. In JAX 0.10.0 a `where` fails here.
    nothing = jax.tree.map(lambda x: x + jnp.asarray(device < 0, x.dtype), nothing)
    tallies: Tallies = lax.fori_loop(0, rounds, add_chunk, nothing)
    return [x.pooled() for x in tallies] if in_blocks else tallies


def _checked_samples(samples: Tree, size: int) -> Tree:
    if not (leaves := jax.tree.leaves(samples)):
        raise BadArgument("sampler", "return an array or a pytree of arrays", repr(samples))
    for name, x in zip(leaf_names("", samples), leaves, strict=True):
        if jnp.shape(x)[:1] != (size,):
            got = f"{jnp.shape(x)}{name and f' at {name}'}"
            raise BadArgument("sampler", f"return shape ({size}, ...)", got)
    return samples


def average(
    tally: type[Tally],
    fn: Callable[[Any], Any],
    key: Array,
    n: int,
    sampler: Sampler,
    chunk_size: int | None,
    mesh: Mesh | None,
    on_progress: Callable[[Any], object] | None,
    quasi: bool,
) -> Any:
    """The result of that kind of tally for the values of `fn`. `expectation` has the arguments."""
    check_key(key)
    n = static_int("n", n, minimum=1)
    check_mesh(mesh)
    if chunk_size is None:
        chunk_size = _CHUNKS.get(platform(mesh), _GPU_CHUNK)
    size = min(n, static_int("chunk_size", chunk_size, minimum=1))
    static_int("chunk_size", size, limit=CHUNK_SIZE)
    if n > size * _MOST_CHUNKS:
        raise BadArgument(
            "chunk_size", f"be at least {_ceil_divide(n, _MOST_CHUNKS)} for this n", size
        )
    devices = 1 if mesh is None else mesh.size
    one_of("quasi", quasi, (False, True))
    if quasi and sampler is not sample.uniform:
        expected = "be left out with `quasi`. Weigh `fn` by the density instead"
        raise BadArgument("sampler", expected, sampler)
    sets = Sets.of(n, size, tally.fewest_sets)
    rounds = _ceil_divide(sets.count, devices) if quasi else _ceil_divide(n, size * devices)
    blocks = 1 if quasi or size <= _MOST_WHOLE else math.gcd(size, padded_size(size) // _BLOCK)
    stride = rounds if on_progress is None else _ceil_divide(rounds, _MOST_REPORTS)

    def draw(key: Array, index: Array) -> tuple[Any, Array]:
        samples = _checked_samples(sampler(key, (size,)), size)
        # The last chunk is drawn whole, and its surplus gets weight 0.
        is_whole, is_last = (x.astype(int) for x in (index < n // size, index == n // size))
        wanted, length = size * is_whole + n % size * is_last, size // blocks
        if blocks == 1:
            return samples, jnp.arange(size) < wanted
        return samples, jnp.arange(length)[None] < (wanted - length * jnp.arange(blocks))[:, None]

    def chunk(key: Array, index: Array) -> Tallies:
        samples, wanted = (sets.draw if quasi else draw)(jax.random.fold_in(key, index), index)
        values = jax.tree.map(replicated, jax.vmap(fn)(samples))
        values = jax.tree.map(lambda x: x.reshape(*wanted.shape, *x.shape[1:]), values)
        if quasi and sets.strands > 1:
            strands = jax.vmap(tally.of, 1)(values, wanted)
            return [strands.pooled(), strands.as_sample().pooled()]
        points = (jax.vmap(tally.of) if blocks > 1 else tally.of)(values, wanted)
        return [points, points.as_sample()] if quasi else [points]

    def run(key: Array, first_round: Array) -> Tallies:
        """`stride` rounds, in each of which every device takes one chunk."""

        def share(device: Array | int) -> Tallies:
            def own_chunk(k: Array) -> Tallies:
                return chunk(key, (first_round + k) * devices + device)

            return _pool_chunks(own_chunk, stride, device, blocks > 1)

        return share(0) if mesh is None else [x.pooled() for x in on_every_device(share, mesh)]

    program = Program.of(run, key, 0)
    tallies: Tallies = []
    for first in range(0, rounds, stride):
        new = run_compiled(Program.__call__, program, key, first)
        tallies = jax.jit(_add)(tallies, new) if tallies else new
        done = (first + stride) * devices
        if quasi:
            compared = min(done, sets.count) * sets.strands
            result = tallies[0].quasi_result(sets.points(done), tallies[1], compared)
        else:
            result = tallies[0].result(min(n, done * size))
        if on_progress is not None:
            if is_traced(result):
                raise BadArgument(
                    "on_progress", "be None under jit, vmap and grad", repr(on_progress)
                )
            on_progress(jax.block_until_ready(result))
    return result
