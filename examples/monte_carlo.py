"""Average over orientations, and then infer one from a noisy image.

The first part is the scattering of a pair of atoms that points every which way. Two atoms a vector
r apart scatter a wave vector q with the factor cos(q·Rr). Debye's formula gives its average over
all rotations R exactly: sin(|q||r|) / (|q||r|).

The second part sees one noisy projection of a known particle, as in cryo-EM. It finds the posterior
over the particle's orientation, and the evidence that the image shows the particle at all.

All local devices share the first part. For several hosts, start the same command on each, with its
own process number, and the address of the first:

    python examples/monte_carlo.py --samples 1e11 --coordinator HOST:1234 --processes 4 --process 0
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from jaxrot import euler, grids, montecarlo, so3

WAVE, BOND = np.array([1.0, 2.0, 2.0]), np.array([0.4, -1.2, 0.6])
EXACT = np.sinc(np.linalg.norm(WAVE) * np.linalg.norm(BOND) / np.pi)

# The particle is a chain of round blobs, seen in a square of side 4 with this noise in each pixel.
BLOBS = np.array(
    [[-1.2, 0, 0.3], [-0.6, 0.3, 0], [0, 0, 0], [0.6, -0.3, 0], [0.9, 0.3, 0.3], [0.6, 0.9, -0.4]]
)
PIXELS, BLOB_RADIUS, NOISE = np.linspace(-2, 2, 32), 0.3, 1.0
TRUTH = np.array([0.5, 1.0, -2.0])  # As ZYZ angles.
TILTS, LONGITUDES = 18, 36  # Cells of equal area, for the direction of view.


def scattering(R):
    return jnp.cos(jnp.sum(WAVE * so3.apply(R, BOND)))


def convergence(repeats: int = 8) -> dict[str, tuple[np.ndarray, list[float]]]:
    """For each method, some numbers of rotations and the RMS error at each."""
    keys, sizes, curves = jax.random.split(jax.random.key(1), repeats), 16 ** np.arange(2, 6), {}
    for name, quasi in ("random", False), ("quasi-random", True):
        means = [
            [montecarlo.expectation(scattering, key, n, quasi=quasi).mean for key in keys]
            for n in sizes
        ]
        curves[name] = sizes, np.sqrt(np.mean((np.float64(means) - EXACT) ** 2, axis=1))
    rules = [grids.quadrature(degree) for degree in (3, 5, 7, 9, 11, 15)]
    errors = [
        abs(np.float64(w) @ np.float64(jax.jit(jax.vmap(scattering))(R)) - EXACT) for R, w in rules
    ]
    return curves | {"quadrature": ([len(w) for _, w in rules], errors)}


def plot(path: Path, history: list[montecarlo.Estimate]) -> None:
    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, curve in convergence().items():
        axes.loglog(*curve, "o-", label=name)
    counts = [estimate.count for estimate in history]
    axes.loglog(counts, [abs(e.mean - EXACT) for e in history], "C3.", ms=4, label="one long run")
    axes.loglog(counts, [3 * e.stderr for e in history], "k--", label="3 of its standard errors")
    axes.set(xlabel="number of rotations", ylabel="error", title="Debye's orientation average")
    axes.legend()
    figure.savefig(path, dpi=120)


def projection(R):
    """The particle turned by R and seen along z. Each blob is a product of two Gaussians."""
    x, y, _ = so3.apply(R, BLOBS).T
    across, up = (jnp.exp(-0.5 * ((PIXELS[:, None] - c) / BLOB_RADIUS) ** 2) for c in (x, y))
    return jnp.matmul(up, across.T, precision="highest")


def view(R):
    """The longitude and the sine of the latitude, on the particle, of the direction of view."""
    x, y, z = R[2]
    return jnp.arctan2(y, x), z


def infer(plot_path: Path) -> None:
    truth = euler.to_matrix(TRUTH, "ZYZ")
    image = projection(truth) + NOISE * jax.random.normal(jax.random.key(2), (len(PIXELS),) * 2)

    def log_likelihood(expected):
        return jax.scipy.stats.norm.logpdf(image, expected, NOISE).sum()

    def questions(R):
        """The mean of an indicator is a probability, so that of all cells' is a map."""
        longitude, height = view(R)
        row = jax.nn.one_hot(jnp.floor((height + 1) / 2 * TILTS).astype(int), TILTS)
        share = (longitude / jnp.pi + 1) / 2
        column = jax.nn.one_hot(jnp.floor(share * LONGITUDES).astype(int), LONGITUDES)
        return {"map": jnp.outer(row, column), "near": so3.distance(R, truth) < np.radians(30)}

    found = montecarlo.posterior(
        lambda R: log_likelihood(projection(R)),
        jax.random.key(3),
        2**18,
        questions,
        chunk_size=2048,
    )
    print(f"log evidence     {found.log_evidence:.2f} ± {found.log_evidence_stderr:.2f}")
    print(f"of noise alone   {log_likelihood(0):.2f}")
    print(f"effective count  {found.effective_count:.0f} of {found.count}")
    print(
        f"within 30°       {found.mean['near']:.3f} ± {found.stderr['near']:.3f} of the posterior"
    )

    figure, (clean, noisy, chances) = plt.subplots(
        1, 3, figsize=(11, 3.2), width_ratios=(1, 1, 2), layout="constrained"
    )
    for axes, title, pixels in (
        (clean, "The particle", projection(truth)),
        (noisy, "The data", image),
    ):
        axes.imshow(pixels, cmap="gray", origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    cells = chances.imshow(
        found.mean["map"], "Blues", origin="lower", extent=(-180, 180, -1, 1), aspect="auto"
    )
    longitude, height = view(truth)
    chances.plot(np.degrees(longitude), height, "C3+", ms=12, mew=2, label="the truth")
    chances.set(title="From where was it seen?", xlabel="longitude in degrees")
    chances.set(ylabel="sine of the latitude")
    chances.legend()
    figure.colorbar(cells, label="posterior probability")
    figure.savefig(plot_path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--samples", type=float, default=2e7, help="such as 1e9")
    parser.add_argument("--plot", type=Path, default=Path("monte_carlo.png"))
    parser.add_argument("--posterior-plot", type=Path, default=Path("posterior.png"))
    parser.add_argument("--coordinator", metavar="HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    args = parser.parse_args()
    if not 1 <= args.samples < np.inf:
        parser.error("--samples must be at least 1")
    if args.coordinator:
        jax.distributed.initialize(args.coordinator, args.processes, args.process)
    n, history, silent = int(args.samples), [], jax.process_index() > 0
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))

    with tqdm(total=n, unit=" rotations", unit_scale=True, disable=silent) as progress:

        def report(estimate):
            history.append(jax.device_get(estimate))
            progress.update(estimate.count - progress.n)

        montecarlo.expectation(scattering, jax.random.key(0), n, mesh=mesh, on_progress=report)
    if silent:
        return
    mean, stderr, _ = history[-1]
    print(f"estimate  {mean:.7f} ± {stderr:.7f}")
    print(f"exact     {EXACT:.7f}, {abs(mean - EXACT) / stderr:.1f} standard errors away")
    plot(args.plot, history)
    print(f"plot      {args.plot}\n")
    infer(args.posterior_plot)
    print(f"plot             {args.posterior_plot}")


if __name__ == "__main__":
    main()
