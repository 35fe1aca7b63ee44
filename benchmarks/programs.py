"""Whole programs of the three uses, which more than one benchmark runs."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import grad, lax, vmap

from benchmarks.peers import PRODUCTS, SO3, gram_schmidt, present, squares, svd_head
from benchmarks.timing import Row, normal
from jaxrot import factorgraph, heads, montecarlo, optim, posegraph, se3
from tests.graphs import torus

SKELETON = [-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19, 20, 21]
CHUNK = 2**20  # What `expectation` takes on a GPU by default.


def draw(seed: int, *shape: int) -> jax.Array:
    return normal(seed, shape)


def with_gradient(row: Row) -> Row:
    """The value, and the gradient of its sum of squares in the first argument."""

    def both(function):
        def loss(*arguments):
            return squares(value := function(*arguments)), value

        return lambda *arguments: grad(loss, has_aux=True)(*arguments)[::-1]

    peers = {name: both(peer) for name, peer in row.peers.items()}
    return Row(f"{row.name}, gradient", row.arguments, both(row.ours), peers)


def training_step(name: str, head, plain_heads: dict, outputs: int, targets) -> Row:
    """One step of gradient descent on a perceptron with two hidden layers of 128."""
    sizes = [(32, 128), (128, 128), (128, outputs)]
    weights = [draw(k, *size) / size[0] ** 0.5 for k, size in enumerate(sizes)]

    def step_with(head):
        def loss(w, x, R):
            return squares(head(jnp.tanh(jnp.tanh(x @ w[0]) @ w[1]) @ w[2]) - R)

        return lambda w, *x: jax.tree.map(lambda w, g: w - 1e-3 * g, w, grad(loss)(w, *x))

    peers = {way: step_with(f) for way, f in plain_heads.items()}
    return Row(name, (weights, draw(9, len(targets), 32), targets), step_with(head), peers)


def head_steps(targets) -> list[Row]:
    return [
        training_step(
            f"{size}D head, training step",
            head,
            {way: partial(theirs, mm) for way, mm in PRODUCTS.items()},
            size,
            targets,
        )
        for size, head, theirs in [
            (6, heads.from_6d, gram_schmidt),
            (9, heads.from_9d, svd_head),
        ]
    ]


def clouds(count: int, points: int) -> tuple[jax.Array, jax.Array]:
    """Targets and sources, which differ by a rigid motion and some noise."""
    source, T = draw(0, count, points, 3), se3.exp(draw(1, count, 1, 6) / 3)
    return se3.apply(T, source) + draw(2, count, points, 3) / 100, source


def fitted_translation(target, source):
    def residual(T, target, source):
        return se3.apply(T, source) - target

    return se3.translation(
        optim.least_squares(residual, se3.identity(), se3, (target, source)).params
    )


def fits(count: int) -> Row:
    return Row(f"{count:,} fits of 900 residuals", clouds(count, 300), vmap(fitted_translation))


def first_held(graph: posegraph.PoseGraph, measurements) -> factorgraph.FactorGraph:
    edges = factorgraph.between(se3, "T", graph.edges, measurements, graph.information)
    held = {"T": np.arange(len(graph.poses)) == 0}
    return factorgraph.FactorGraph({"T": graph.poses}, {"T": se3}, [edges], held)


def small_graphs(count: int) -> Row:
    graph = torus(laps=2, lap=10)
    measurements = se3.plus(graph.measurements, draw(0, count, len(graph.edges), 6) / 100)

    def position(measurements):
        return factorgraph.solve(first_held(graph, measurements)).params["T"][-1, 0, -1]

    return Row(f"{count:,} graphs of 20 poses", (measurements,), vmap(position))


def averages(n: int, chunk: int) -> list[Row]:
    """The peer is a plain loop of sums, with no care for range or rounding."""

    def by_sums(terms, key):
        def add(k, sums):
            R = SO3.sample_uniform(jax.random.fold_in(key, k), (chunk,)).as_matrix()
            return [s + x.sum() for s, x in zip(sums, terms(vmap(jnp.trace)(R)), strict=True)]

        return lax.fori_loop(0, n // chunk, add, [0.0] * len(terms(0.0)))

    def moments(x):
        return x, x * x

    def weighted_moments(x):
        return (L := jnp.exp(x)), L * x, L * L, L * L * x, L * L * x * x

    def expectation(key):
        return montecarlo.expectation(jnp.trace, key, n, chunk_size=chunk)[:2]

    def posterior(key):
        return montecarlo.posterior(jnp.trace, key, n, jnp.trace, chunk_size=chunk)[:4]

    return [
        Row(
            f"{f.__name__}, {n // chunk:,} chunks",
            (jax.random.key(0),),
            f,
            present({"jaxlie": partial(by_sums, terms)}),
        )
        for f, terms in [(expectation, moments), (posterior, weighted_moments)]
    ]


def last_position(measurements, graph: posegraph.PoseGraph, plan="auto"):
    """A number to differentiate."""
    found = posegraph.solve(replace(graph, measurements=measurements), linear_solver=plan)
    return found.params[-1, 0, -1]


def large_graph(laps: int) -> Row:
    graph = torus(laps)
    name = f"a graph of {len(graph.poses):,} poses"
    return Row(name, (graph.measurements,), partial(last_position, graph=graph))
