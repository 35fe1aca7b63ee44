"""Forty cameras with rough poses look at a painted dome. Learn the painting and the poses together.

A small Flax network maps a point of the dome to its colour, as a radiance field would. One
optimiser trains it beside the cameras, which stay on SE(3) and have a learning rate of their own.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from tqdm import trange

from jaxrot import fit, optim, sample, se3, so3

CAMERAS, PIXELS, PIXELS_IN_A_STEP = 40, 32**2, 64
NETWORK_RATE, CAMERA_RATE = 2e-2, 5e-3
TURN_NOISE, SHIFT_NOISE, COLOUR_NOISE = np.radians(5), 0.03, 1 / 255  # The dome's radius is 1.
STEPS_IN_A_REPORT = 50


def painting(points):
    """The true colours, as a few waves in each channel."""
    waves = np.random.default_rng(1).normal(0, 3.5, (3, 3, 6))
    return 0.5 + jnp.sin(jnp.tensordot(points, waves, 1) + np.arange(6)).sum(-1) / 8


def on_the_dome(cameras, rays):
    """Where unit rays (cameras, count, 3), each in its camera's frame, meet the unit sphere."""
    origins = se3.translation(cameras)[:, None]
    directions = so3.apply(se3.rotation(cameras)[:, None], rays)
    along = jnp.sum(origins * directions, -1, keepdims=True)
    reach = jnp.sqrt(1 + along**2 - jnp.sum(origins**2, -1, keepdims=True)) - along
    return origins + reach * directions


class Scene(nnx.Module):
    def __init__(self, cameras, rngs: nnx.Rngs):
        self.cameras = nnx.Param(cameras)
        self.layers = nnx.List(nnx.Linear(*n, rngs=rngs) for n in [(3, 64), (64, 64), (64, 3)])

    def colours(self, points):
        first, second, last = self.layers
        return 0.5 + last(jnp.sin(second(jnp.sin(3 * first(points))))) / 4

    def __call__(self, rays):
        return self.colours(on_the_dome(self.cameras, rays))


def two_rates(steps: int):
    def adam(rate):
        return optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps))

    def labels(params):
        return jax.tree.map_with_path(lambda path, _: path[0].key, params)

    both = optax.partition({"layers": adam(NETWORK_RATE), "cameras": adam(CAMERA_RATE)}, labels)
    return optim.on_manifold(both, {"cameras": se3})


@nnx.jit
def train_step(scene, optimiser, key, rays, images):
    chosen = (
        np.arange(CAMERAS)[:, None],
        jax.random.randint(key, (CAMERAS, PIXELS_IN_A_STEP), 0, PIXELS),
    )

    def loss(scene):
        return jnp.mean((scene(rays[chosen]) - images[chosen]) ** 2)

    optimiser.update(scene, nnx.grad(loss)(scene))


def errors(cameras, truth):
    """In degrees, apart from one turn of all cameras with the painting, which no image shows."""
    turns = so3.compose(se3.rotation(cameras), so3.inverse(se3.rotation(truth)))
    return np.degrees(so3.distance(turns, fit.mean(turns)))


def plot(path: Path, history: np.ndarray, views: dict) -> None:
    figure, (learning, *panels) = plt.subplots(
        1, 4, figsize=(12, 3.2), width_ratios=[1.6, 1, 1, 1], layout="constrained"
    )
    steps = STEPS_IN_A_REPORT * np.arange(len(history))
    learning.semilogy(steps, history, "C0", alpha=0.2, linewidth=0.6)
    learning.semilogy(steps, history.mean(axis=1), "C1", label="the mean")
    learning.set(xlabel="step", ylabel="each camera's error (°)")
    learning.legend()
    for axes, (title, view) in zip(panels, views.items(), strict=True):
        axes.imshow(np.clip(view, 0, 1).reshape(32, 32, 3))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--plot", type=Path, default=Path("camera_refinement.png"))
    args = parser.parse_args()
    if args.steps < STEPS_IN_A_REPORT:
        parser.error(f"--steps must be at least {STEPS_IN_A_REPORT}")
    rng = np.random.default_rng(0)
    truth = se3.from_parts(sample.spiral(CAMERAS), rng.uniform(-0.3, 0.3, (CAMERAS, 3)))
    grid = np.stack(np.meshgrid(*[np.linspace(-1.4, 1.4, 32)] * 2, 1), -1).reshape(PIXELS, 3)
    rays = jnp.tile(grid / np.linalg.norm(grid, axis=1, keepdims=True), (CAMERAS, 1, 1))
    images = painting(on_the_dome(truth, rays)) + rng.normal(0, COLOUR_NOISE, rays.shape)
    rough = se3.plus(truth, rng.normal(0, [SHIFT_NOISE] * 3 + [TURN_NOISE] * 3, (CAMERAS, 6)))

    scene, history = Scene(rough, nnx.Rngs(0)), [errors(rough, truth)]
    optimiser = nnx.Optimizer(scene, two_rates(args.steps), wrt=nnx.Param)
    for step in (progress := trange(args.steps, desc="training")):
        train_step(scene, optimiser, jax.random.key(step), rays, images)
        if (step + 1) % STEPS_IN_A_REPORT == 0:
            history.append(errors(scene.cameras, truth))
            progress.set_postfix_str(f"mean error {history[-1].mean():.2f}°", refresh=False)

    last = errors(scene.cameras, truth)
    print(f"mean error   {history[0].mean():.2f}° → {last.mean():.3f}°")
    print(f"worst error  {history[0].max():.2f}° → {last.max():.3f}°")
    views = {
        "a camera's image": images[0],
        "seen from its rough pose": painting(on_the_dome(rough, rays))[0],
        "as learned": scene(rays)[0],
    }
    plot(args.plot, np.array(history), views)
    print(f"plot         {args.plot}")


if __name__ == "__main__":
    main()
