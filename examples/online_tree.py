"""Learning a spanning tree online, while the costs of its edges shift.

A tree over the pixels of a digit predicts each pixel by its neighbour in the tree. In
each round the learner commits to a tree. Then a digit arrives, and each edge costs the
difference of its two pixels. The digits are 0 to 4 at first, and 5 to 9 from midway.
Every method gets the setting from its grid that is best on a stream of its own.
"""

import functools
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, spread
from sklearn.datasets import load_digits
from tqdm import tqdm

import jaxproj as jp

options = arguments(__doc__)
seeds, rounds = (1, 4) if options.small else (5, 800)

# The outer columns are almost always blank, so they are left out.
digits = load_digits()
images = digits.images[:, 3:5, 3:5] if options.small else digits.images[:, :, 1:7]
pixels = images.reshape(len(images), -1).astype("float32") / 16
EDGES = np.transpose(np.triu_indices(pixels.shape[1], 1))
TREES = jp.Forests(EDGES)


def stream(seed: int) -> np.ndarray:
    """(rounds, edges) the costs, for digits in a random order within each half."""
    rng, low = np.random.default_rng(seed), digits.target < 5
    halves = [rng.permutation(pixels[half])[: rounds // 2] for half in (low, ~low)]
    shown = np.vstack(halves)
    return abs(shown[:, EDGES[:, 0]] - shown[:, EDGES[:, 1]])


@functools.partial(jax.jit, static_argnames="mirror")
def descend(
    keys: jax.Array, costs: jax.Array, draw: bool, rate: float, *, mirror: jp.Mirror
) -> jax.Array:
    """(rounds, edges) the trees that mirror descent draws, or else their expectations."""

    def play(state: jp.online.State, inputs: tuple) -> tuple:
        (key, cost), x = inputs, state.x
        tree = jax.lax.cond(draw, lambda: jp.sample(key, x, TREES), lambda: x)
        state = jp.online.step(state, cost, TREES, rate, mirror=mirror)
        return state, jnp.where(state.status == jp.Status.OK, tree, jnp.nan)

    return jax.lax.scan(play, jp.online.init(TREES, mirror=mirror), (keys, costs))[1]


@jax.jit
def follow_leader(
    keys: jax.Array, costs: jax.Array, draw: bool, noise: float, forgetting: float = 0.0
) -> jax.Array:
    """(rounds, edges) the best trees for the past costs with noise. It always draws."""

    def play(past: jax.Array, inputs: tuple) -> tuple:
        key, cost = inputs
        tree = TREES.greedy(
            noise * jax.random.normal(key, past.shape, past.dtype) - past
        )
        return (1 - forgetting) * past + cost, tree

    return jax.lax.scan(play, jnp.zeros_like(costs[0]), (keys, costs))[1]


def grid(**values: list[float]) -> list[dict[str, float]]:
    rows = list(itertools.product(*values.values()))[: 1 if options.small else None]
    return [dict(zip(values, row, strict=True)) for row in rows]


NOISES = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0]
METHODS = {
    "KL steps": (
        functools.partial(descend, mirror=jp.KL()),
        grid(rate=[0.5, 1.0, 2.0, 4.0, 8.0]),
    ),
    "Euclidean steps": (
        functools.partial(descend, mirror=jp.Euclidean()),
        grid(rate=[0.01, 0.02, 0.04, 0.08, 0.16]),
    ),
    "perturbed leader": (follow_leader, grid(noise=NOISES)),
    "perturbed leader that forgets": (
        follow_leader,
        grid(noise=NOISES, forgetting=[0.005, 0.01, 0.02, 0.04]),
    ),
}


class Run(NamedTuple):
    trees: np.ndarray
    regret: float  # Against the best single tree.
    shifting_regret: np.ndarray  # Round by round, against the best tree for each half.
    seconds: float


def hindsight(costs: np.ndarray) -> np.ndarray:
    """What the best tree for all of these rounds pays in each."""
    return costs @ np.asarray(TREES.greedy(-costs.sum(axis=0)))


def run(method: Callable, setting: dict[str, float], seed: int, draw: bool) -> Run:
    costs, keys = stream(seed), jax.random.split(jax.random.key(seed), rounds)
    start = time.perf_counter()
    trees = np.asarray(method(keys, costs, draw, **setting))
    seconds, paid = time.perf_counter() - start, (trees * costs).sum(axis=1)
    least = np.hstack([hindsight(half) for half in np.split(costs, 2)])
    return Run(trees, (paid - hindsight(costs)).sum(), (paid - least).cumsum(), seconds)


def show(axis: plt.Axes, tree: np.ndarray, shown: np.ndarray, title: str) -> None:
    """Draws a tree over the mean of the digits that were shown."""
    axis.imshow(images[shown].mean(axis=0), cmap="gray_r", vmax=24)
    rows, columns = np.divmod(EDGES[tree > 0.5].T, images.shape[2])
    axis.plot(columns, rows, "o-", color="C0", markersize=3, linewidth=1.2)
    axis.set(title=title, xticks=[], yticks=[])


figure, (curves, early, late) = plt.subplots(
    1, 3, figsize=(11, 3.8), width_ratios=[2.2, 1, 1], layout="constrained"
)
print(f"{rounds} rounds on {len(EDGES)} edges, over {seeds} seeds")
for name, (method, settings) in METHODS.items():
    # Costs are linear, so tuning can skip the draws. The first call also compiles.
    best = min(
        tqdm(settings, f"tuning {name}"),
        key=lambda setting: run(method, setting, seeds, draw=False).regret,
    )
    runs = [run(method, best, seed, draw=True) for seed in tqdm(range(seeds), name)]
    trees, regrets, shifting, seconds = map(np.array, zip(*runs, strict=True))
    print(
        f"{name}, with {best}\n"
        f"    regret against the best tree: {spread(regrets, 0)}\n"
        f"    against the best tree for each half: {spread(shifting[:, -1], 0)}\n"
        f"    ms a round: {spread(1e3 * seconds / rounds, 2)}"
    )
    curves.plot(np.median(shifting, axis=0), label=name)
    curves.fill_between(range(rounds), shifting.min(0), shifting.max(0), alpha=0.2)
    if name == "KL steps":
        show(
            early,
            trees[0, rounds // 2 - 1],
            digits.target < 5,
            "KL's tree after 0 to 4",
        )
        show(late, trees[0, -1], digits.target >= 5, "and after 5 to 9")
curves.axvline(rounds // 2, color="0.6", linestyle=":")
curves.set(xlabel="round", ylabel="regret against the best tree for each half")
curves.legend()
save(figure, options.output, "online_tree")
