"""Learn a distribution of rotations with four modes by flow matching, and sample it.

A network learns the mean velocity of the geodesics that lead from uniform rotations to the data.
`curves.flow` then follows it from new uniform rotations.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from tqdm import trange

from jaxrot import curves, euler, sample, so3
from jaxrot.distributions import IsotropicGaussian

MODES = np.array([[0.5, 1.2, 0.3], [-1.5, 0.7, 2.5], [2.2, 2.2, -1.5], [-2.2, 2.0, 0.0]])  # As ZYZ.
SHARES, SIGMA = np.array([0.4, 0.3, 0.2, 0.1]), 0.12
WIDTH, BATCH, STEPS_PER_CALL = 128, 512, 100


class Velocity(nnx.Module):
    def __init__(self, rngs):
        self.layers = nnx.Sequential(
            nnx.Linear(10, WIDTH, rngs=rngs),
            nnx.gelu,
            nnx.Linear(WIDTH, WIDTH, rngs=rngs),
            nnx.gelu,
            nnx.Linear(WIDTH, WIDTH, rngs=rngs),
            nnx.gelu,
            nnx.Linear(WIDTH, 3, rngs=rngs),
        )

    def __call__(self, t, R):
        return self.layers(jnp.c_[R.reshape(-1, 9), jnp.broadcast_to(4 * t - 2, len(R))])


def draw_data(key, count):
    which, noise = jax.random.split(key)
    centres = euler.to_matrix(MODES, "ZYZ")[
        jax.random.choice(which, len(MODES), (count,), p=SHARES)
    ]
    return so3.compose(centres, IsotropicGaussian(so3.identity(), SIGMA).sample(noise, count))


def train(steps: int) -> Velocity:
    structure, weights = nnx.split(Velocity(nnx.Rngs(0)))
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def loss(weights, key):
        source, data, time = jax.random.split(key, 3)
        start, t = sample.uniform(source, BATCH), jax.random.uniform(time, BATCH)
        v = so3.minus(draw_data(data, BATCH), start)
        guess = nnx.merge(structure, weights)(t, so3.plus(start, t[:, None] * v))
        return jnp.mean((guess - v) ** 2)

    def step(carry, key):
        value, slope = jax.value_and_grad(loss)(carry[0], key)
        updates, state = optimizer.update(slope, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    run, carry = jax.jit(partial(jax.lax.scan, step)), (weights, optimizer.init(weights))
    for k in (progress := trange(0, steps, STEPS_PER_CALL, desc="training")):
        carry, values = run(carry, jax.random.split(jax.random.key(k), STEPS_PER_CALL))
        progress.set_postfix_str(f"loss {values.mean():.3f}")
    return nnx.merge(structure, carry[0])


def plot(path: Path, clouds: dict) -> None:
    """Each rotation stands where it sends the z axis, in the colour of its turn about it."""
    figure, panels = plt.subplots(
        2, 2, figsize=(10, 6), layout="constrained", subplot_kw={"projection": "mollweide"}
    )
    for panel, (title, R) in zip(panels.flat, clouds.items(), strict=True):
        longitude, tilt, turn = np.asarray(euler.from_matrix(R, "ZYZ")).T
        panel.scatter(longitude, np.pi / 2 - tilt, s=2, c=plt.cm.hsv(turn / (2 * np.pi) + 0.5))
        panel.set(title=title, xticklabels=[], yticklabels=[])
    figure.supxlabel(
        "Each dot is a rotation: where it sends the z axis, coloured by its turn about it"
    )
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--plot", type=Path, default=Path("flow_matching.png"))
    args = parser.parse_args()
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    velocity, start = train(args.steps), sample.uniform(jax.random.key(1), 4000)
    path = curves.flow(so3, velocity, start, [0, 0.6, 1], substeps=8)
    is_near = so3.distance(path[:, -1, None], euler.to_matrix(MODES, "ZYZ")) < 5 * SIGMA
    for name, shares in {"true shares": SHARES, "mode shares": is_near.mean(axis=0)}.items():
        print(f"{name}  " + ", ".join(f"{share:.2f}" for share in shares))
    clouds = {f"t = {t}": path[:, k] for k, t in enumerate([0, 0.6, 1])}
    plot(args.plot, clouds | {"the data": draw_data(jax.random.key(2), len(start))})
    print(f"plot         {args.plot}")


if __name__ == "__main__":
    main()
