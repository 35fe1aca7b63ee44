"""Predict a distribution over the orientations of an object that looks the same four ways.

A network sees the unordered corners of a brick, and returns the coefficients of a log density in
`harmonics.basis`. It is trained by the likelihood of noisy labels, normalised on a grid, and finds
all four answers. A head that returns one rotation is pulled towards all of them, and ends at none.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from tqdm import trange

from jaxrot import euler, grids, harmonics, heads, losses, sample, so3

CORNERS = np.array(list(itertools.product((-1, 1), (-0.6, 0.6), (-0.25, 0.25))))
DEGREE, WIDTH, BATCH, STEPS_PER_CALL = 4, 128, 128, 100
LABEL_NOISE = 0.13  # Radians. With exact labels, peaks would grow too sharp for any grid.
COEFFICIENTS = sum((2 * degree + 1) ** 2 for degree in range(DEGREE + 1))


class Network(nnx.Module):
    """The same layer on every corner, and then their mean, which forgets their order."""

    def __init__(self, size, rngs):
        self.each = nnx.Linear(3, WIDTH, rngs=rngs)
        self.whole = nnx.Sequential(
            nnx.LayerNorm(WIDTH, rngs=rngs),
            nnx.Linear(WIDTH, WIDTH, rngs=rngs),
            nnx.gelu,
            nnx.Linear(WIDTH, size, rngs=rngs),
        )

    def __call__(self, R):
        return self.whole(nnx.gelu(self.each(so3.apply(R[..., None, :, :], CORNERS))).mean(-2))


def train(name, size, loss, steps):
    structure, weights = nnx.split(Network(size, nnx.Rngs(0)))
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def step(carry, key):
        (weights, state), (view, error) = carry, jax.random.split(key)
        R = sample.uniform(view, (BATCH,))
        label = so3.plus(R, LABEL_NOISE * jax.random.normal(error, (BATCH, 3)))

        def mean_loss(weights):
            return loss(nnx.merge(structure, weights)(R), label).mean()

        value, slope = jax.value_and_grad(mean_loss)(weights)
        updates, state = optimizer.update(slope, state)
        return (optax.apply_updates(weights, updates), state), value

    run, carry = jax.jit(partial(jax.lax.scan, step)), (weights, optimizer.init(weights))
    for k in (progress := trange(0, steps, STEPS_PER_CALL, desc=name)):
        carry, values = run(carry, jax.random.split(jax.random.key(k), STEPS_PER_CALL))
        progress.set_postfix_str(f"loss {values.mean():.3f}")
    return nnx.merge(structure, carry[0])


def plot(path: Path, grid, chances, marked: dict) -> None:
    """Each rotation stands where it sends a slanted axis, in the colour of its turn about it."""
    slant = so3.exp([0.7, -0.7, 0.0])  # Along an axis of the brick, two truths would coincide.

    def placed(R):
        angles = euler.from_matrix(so3.compose(R, slant), "ZYZ")
        longitude, tilt, turn = np.asarray(angles).reshape(-1, 3).T
        return longitude, np.pi / 2 - tilt, plt.cm.hsv(turn / (2 * np.pi) + 0.5)

    figure, axes = plt.subplots(
        figsize=(9, 5), layout="constrained", subplot_kw={"projection": "mollweide"}
    )
    likely = np.flatnonzero(chances > chances.max() / 100)
    x, y, colours = placed(grid[likely])
    axes.scatter(x, y, s=60 * chances[likely] / chances.max(), c=colours, alpha=0.6, linewidths=0)
    for (label, R), marker in zip(marked.items(), "osX", strict=True):
        x, y, colours = placed(R)
        size = 500 if marker == "o" else 120
        axes.scatter(x, y, s=size, c="none", marker=marker, edgecolors=colours, label=label)
    axes.set(title="The predicted distribution for one view", xticklabels=[], yticklabels=[])
    axes.set_xlabel("Each dot is a rotation: where it sends an axis, coloured by its turn about it")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--plot", type=Path, default=Path("symmetric_object.png"))
    args = parser.parse_args()
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    on_grid, symmetries = harmonics.basis(DEGREE, grids.healpix(2)), losses.symmetry_group("D2")

    def surprise(coefficients, R):
        own = jnp.sum(coefficients * harmonics.basis(DEGREE, R), axis=-1)
        return jax.nn.logsumexp(coefficients @ on_grid.T, axis=-1) - own

    density = train("density", COEFFICIENTS, surprise, args.steps)
    single = train("one rotation", 9, lambda x, R: losses.chordal(heads.from_9d(x), R), args.steps)

    R = sample.uniform(jax.random.key(1), (200,))
    search = jax.vmap(lambda c: grids.search(lambda S: c @ harmonics.basis(DEGREE, S))[0])
    answers = {"search": jax.jit(search)(density(R)), "one rotation": heads.from_9d(single(R))}
    for name, answer in answers.items():
        error = np.degrees(np.median(losses.geodesic(answer, R, symmetries)))
        print(f"{name:12}  {error:.1f}° median error")
    fine, modes = grids.healpix(3), so3.compose(R[0], symmetries)
    chances = np.asarray(jax.nn.softmax(harmonics.basis(DEGREE, fine) @ density(R[0])))
    shares = chances @ (so3.distance(fine[:, None], modes) < np.radians(30))
    print("mode shares   " + ", ".join(f"{share:.2f}" for share in shares))
    marked = {"the four truths": modes} | {name: x[0] for name, x in answers.items()}
    plot(args.plot, fine, chances, marked)
    print(f"plot          {args.plot}")


if __name__ == "__main__":
    main()
