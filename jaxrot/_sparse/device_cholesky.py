"""The sparse Cholesky factorisation on the device: a few loops that work through a `Plan`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._backend import DEVICE, ZERO, Flags, Floats, Integers
from jaxrot._compiler.context import by_platform, is_traced
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.sharding import varying
from jaxrot._sparse.plan import ABSENT, INVERT, SCALE, STAGES, UPDATE, Plan, lanes, rounds
from jaxrot._sparse.system import System

T = TypeVar("T")

# How many blocks the tiles of one batch of tasks have. A CPU pays for every idle lane of a stage's
# last batch, and wants the tiles in its cache. Accelerators take `LARGEST_BATCH`.
_CPU_BATCHES = {INVERT: 64, SCALE: 512, UPDATE: 1024}
_CPU_SUBSTITUTION_BATCH = 128
# A traced plan hides its count of rounds, so a GPU asks after so many whether it is done. Few are
# then idle, of the dozens that even a small graph has.
_ROUNDS_AT_A_TIME = 4
_Progress: TypeAlias = tuple[Any, Any, Array]
"""The turn, how many tasks of each of its stages are done, and the array that they work on."""


class _Stage(NamedTuple):
    tasks: Callable[[Array], tuple[Array, Array]]
    """The offset and the count of its records in a turn."""
    width: int
    """Of a record."""
    cpu_batch: int
    task: Callable[[Array, Array], Array]
    """From a batch of records and the array, to the array."""


def _for_each(count: Any, step: Callable[[Array, T], T], state: T) -> T:
    return lax.fori_loop(ZERO, count, step, varying(state, count))


def _slice(table: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(table, start, length, allow_negative_indices=False)


def _add(rows: Array, index: Integers, values: Floats) -> Array:
    """Absent indices drop their values."""
    window = lax.ScatterDimensionNumbers((1,), (0,), (0,))
    values = values.reshape(-1, rows.shape[1])
    return lax.scatter_add(rows, index.reshape(-1, 1), values, window, mode="drop")


def _write(blocks: Array, addresses: Array, tiles: Array) -> Array:
    window = lax.ScatterDimensionNumbers((1, 2), (), (0,))
    tiles = tiles.reshape(len(tiles), -1, blocks.shape[1])
    return lax.scatter(blocks, addresses[:, None], tiles, window, mode="drop")


def _inverse_root(A: Array, parts: int) -> Array:
    """L⁻¹, where A = L Lᵀ, or NaN.

    Its columns are found in `parts`, each too small for OpenBLAS to wake its threads, which would
    then spin and starve XLA's.
    """
    n, size, _ = A.shape
    L = lax.linalg.cholesky(A, symmetrize_input=False)
    units = jnp.eye(size, dtype=A.dtype).reshape(1, parts, -1, size).mT
    L, units = (jnp.broadcast_to(x, (n, parts, *x.shape[2:])) for x in (L[:, None], units))
    columns = lax.linalg.triangular_solve(L, varying(units, L), left_side=True, lower=True)
    return columns.swapaxes(1, 2).reshape(A.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceCholesky:
    """The factor is one array of blocks (capacity, b²), in which a tile's blocks are consecutive.

    Once a tile is finished, its numbers are stored again as one matrix, by rows.
    """

    plan: Plan
    rounds: tuple[int, int] | tuple[None, None] = field(metadata={"static": True})
    """As `plan.rounds` gives them, unless the plan is traced."""
    is_direct = True

    @classmethod
    def of(cls, plan: Plan) -> Self:
        if is_traced(plan._table):
            return cls(plan, (None, None))
        # Rounded up, so that graphs of one shape still mostly share a program.
        first, second = (n + -n % _ROUNDS_AT_A_TIME for n in rounds(plan))
        return cls(plan, (first, second))

    def _tasks(self, level: Array, stage: Array | int) -> tuple[Array, Array]:
        """Where the records of a stage start in the table, and how many they are."""
        table = jnp.asarray(self.plan._table)
        offset, count = _slice(table, 1 + 2 * (level * len(STAGES) + stage), 2)
        # Spare rounds run on past the last level, and so does a plan under `vmap` beside others.
        return offset, jnp.where((level >= 0) & (level < table[0]), count, 0)

    def _records(self, width: int, size: int, offset: Array, done: Integers, count: Array) -> Array:
        """Those of the next `size` tasks, of which any beyond the `count` are absent."""
        records = _slice(jnp.asarray(self.plan._table), offset + width * done, size * width)
        is_task = np.arange(size, dtype=np.int32)[:, None] < count - done
        return jnp.where(is_task, records.reshape(size, width), ABSENT)

    def _in_turns(self, turns: Integers, stages: Sequence[_Stage], state: Array) -> Array:
        """For a CPU: a loop over the batches of each stage, with no idle one."""

        def run(stage: _Stage, turn: Array, state: Array) -> Array:
            size, (offset, count) = lanes(self.plan, stage.cpu_batch), stage.tasks(turn)

            def batch(carry: tuple[Any, Array]) -> tuple[Any, Array]:
                done, state = carry
                records = self._records(stage.width, size, offset, done, count)
                return done + size, stage.task(records, state)

            return DEVICE.loop(lambda carry: carry[0] < count, batch, (ZERO, state))[1]

        def take_turn(turn: Array, state: Array) -> Array:
            for stage in stages:
                state = run(stage, turn, state)
            return state

        return _for_each(turns, take_turn, state)

    def _in_rounds(
        self, turns: Integers, stages: Sequence[_Stage], known: int | None, state: Array
    ) -> Array:
        """For a GPU, which waits for the host after each turn of a loop that has no fixed count.

        Each round runs a batch of every stage, which is idle until the stage before it is done.
        """
        size = lanes(self.plan)

        def take_round(_: Array, carry: _Progress) -> _Progress:
            (turn, before, state), after, is_ready = carry, [], jnp.asarray(True)
            for stage, done in zip(stages, before, strict=True):
                offset, count = stage.tasks(turn)
                records = self._records(
                    stage.width, size, offset, done, jnp.where(is_ready, count, 0)
                )
                state = stage.task(records, state)
                after.append(jnp.where(is_ready, done + size, done))
                is_ready &= after[-1] >= count
            return (
                jnp.where(is_ready, turn + 1, turn),
                jnp.where(is_ready, 0, jnp.stack(after)),
                state,
            )

        start = varying((ZERO, np.zeros(len(stages), np.int32), state), turns)
        if known is not None:
            return _for_each(np.int32(known), take_round, start)[2]
        several = partial(_for_each, np.int32(_ROUNDS_AT_A_TIME), take_round)
        return DEVICE.loop(lambda carry: carry[0] < turns, several, start)[2]

    def _run(
        self, turns: Integers, stages: Sequence[_Stage], known: int | None, state: Array
    ) -> Array:
        """All the tasks of each stage in order, for each turn."""
        cpu = partial(self._in_turns, turns, stages)
        return by_platform(state, cpu=cpu, default=partial(self._in_rounds, turns, stages, known))

    def _read(self, blocks: Array, addresses: Array, b: int, finished: bool = True) -> Array:
        """Tiles, as matrices. What is read for an absent task is never written."""
        t = self.plan._tile
        window = lax.GatherDimensionNumbers((1, 2), (), (0,))
        tiles = lax.gather(blocks, addresses[:, None], window, (t * t, b * b), mode="clip")
        tiles = tiles if finished else tiles.reshape(-1, t, t, b, b).swapaxes(2, 3)
        return tiles.reshape(-1, t * b, t * b)

    def _assemble(self, system: System, shift: Floats) -> Array:
        plan, b = self.plan, system.block
        blocks = jnp.zeros((plan._capacity, b * b), shift.dtype)
        diagonal = shift.reshape(-1, b, 1) * jnp.eye(b, dtype=shift.dtype)[None]
        blocks = _add(blocks, plan._diagonal, diagonal)
        for targets, x in zip(plan._targets, system.item_matrices(), strict=True):
            blocks = _add(blocks, targets, x.swapaxes(2, 3))
        return blocks

    @jax.jit
    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        b, t = system.block, self.plan._tile

        def invert(records: Array, blocks: Array) -> Array:
            A = self._read(blocks, records[:, 0], b, finished=False)
            is_padding = jnp.repeat(records[:, 2 : 2 + t] == ABSENT, b, axis=1)[:, :, None]
            A = jnp.where(is_padding, jnp.eye(t * b, dtype=A.dtype)[None], A)
            return _write(blocks, records[:, 0], _inverse_root(A, 1 if t * b < 32 else t))

        def scale(records: Array, blocks: Array) -> Array:
            A = self._read(blocks, records[:, 0], b, finished=False)
            return _write(
                blocks, records[:, 0], matmul(-A, self._read(blocks, records[:, 1], b).mT)
            )

        def update(records: Array, blocks: Array) -> Array:
            left, right = (self._read(blocks, records[:, k], b) for k in (0, 1))
            product = matmul(left, right.mT).reshape(-1, t, b, t, b).swapaxes(2, 3)
            return _add(blocks, records[:, 2:], -product)

        stages = [
            _Stage(partial(self._tasks, stage=k), 2 + width, _CPU_BATCHES[k], task)
            for k, width, task in [
                (INVERT, 2 * t, invert),
                (SCALE, 2 * t, scale),
                (UPDATE, t * t, update),
            ]
        ]
        start = self._assemble(system, shift)
        blocks = self._run(self.plan._table[0], stages, self.rounds[0], start)
        # A pivot that fails spoils its whole tile.
        return blocks, jnp.isfinite(jnp.take(blocks[:, 0], self.plan._diagonal, mode="clip").sum())

    @jax.jit
    def substitute(self, factor: Array, rhs: Floats) -> Floats:
        """Forwards each tile adds its product with one part of the vector to another.

        Backwards is the transpose of that: the same tasks in reverse.
        """
        count, t, turns = len(self.plan._diagonal), self.plan._tile, 2 * self.plan._table[0]
        b, c = len(rhs) // count, rhs.shape[1]

        def multiply(forwards: bool, records: Array, vector: Array) -> Array:
            M = self._read(factor, records[:, 0], b)
            source, target = records[:, 2 : 2 + t], records[:, 2 + t :]
            M, source, target = (M, source, target) if forwards else (M.mT, target, source)
            x = (
                vector.at[source]
                .get(mode="fill", fill_value=0, wrap_negative_indices=False)
                .reshape(len(M), t * b, c)
            )
            return _add(vector, target, matmul(M, x))

        def sweep(forwards: bool, vector: Array) -> Array:
            def tasks(turn: Array) -> tuple[Array, Array]:
                turn = turn if forwards else turns - 1 - turn
                return self._tasks(turn >> 1, turn & 1)

            stage = _Stage(tasks, 2 + 2 * t, _CPU_SUBSTITUTION_BATCH, partial(multiply, forwards))
            return self._run(turns, [stage], self.rounds[1], vector)

        x = jnp.reshape(rhs, (count, b * c))
        vector = sweep(True, jnp.concatenate([x, jnp.zeros_like(x)]))
        return sweep(False, vector.at[:count].set(0))[:count].reshape(rhs.shape)
