"""An embedding in which single linkage finds the classes of handwritten digits.

Single linkage with c clusters is the best forest of (points − c) edges. The loss is the
score of the best forest, less that of the best forest that joins no two classes. Its
gradient is the difference of the two forests, which a projection smooths exactly and
random perturbations smooth by sampling. Every method gets the same network and loss, and
the settings from one grid that are best on validation digits.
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
import optax
from common import arguments, save, spread
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_digits
from tqdm import tqdm

import jaxproj as jp

options = arguments(__doc__)
seeds, steps, each = (1, 2, 2) if options.small else (5, 1000, 4)
# The strength divides the scores, so for the perturbations it is the size of the noise.
settings = list(itertools.product([0.1, 1.0, 10.0, 100.0], [0.003, 0.01, 0.03]))
settings = settings[:1] if options.small else settings

images, labels = load_digits(return_X_y=True)
images = (images / 16 - 0.3).astype("float32")
shuffled = np.random.default_rng(0).permutation(len(labels))
training, validation, held_out = np.split(shuffled, [1000, 1300])

# A batch holds `each` digits of every class, in order, and an edge joins every pair.
EDGES = np.transpose(np.triu_indices(10 * each, 1))
SAME_CLASS = EDGES[:, 0] // each == EDGES[:, 1] // each
FORESTS = jp.Forests(EDGES, k=10 * each - 10)

Layers = tuple[jax.Array, jax.Array]
# Takes a key, the edges' scores and a mask of those allowed. Gives a mixture of forests.
SoftForest = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def projected(key: jax.Array, scores: jax.Array, allowed: jax.Array) -> jax.Array:
    return jp.project(scores, FORESTS, where=allowed)


def perturbed(
    key: jax.Array, scores: jax.Array, allowed: jax.Array, samples: int
) -> jax.Array:
    def best_forest(noisy: jax.Array) -> jax.Array:
        return FORESTS.greedy(jnp.where(allowed, noisy, -jnp.inf))

    noise = optax.perturbations.Normal()
    mean = optax.perturbations.make_perturbed_fun(
        best_forest, samples, 1.0, noise, False
    )
    return mean(key, scores)


class Method(NamedTuple):
    forest: SoftForest
    steps: int


# One sample makes a step cheap, so that method gets more steps in about the same time.
METHODS = {
    "projection": Method(projected, steps),
    "perturbed, 20 samples": Method(functools.partial(perturbed, samples=20), steps),
    "perturbed, 1 sample": Method(functools.partial(perturbed, samples=1), 8 * steps),
}


def embed(layers: Layers, x: jax.Array) -> jax.Array:
    return jax.nn.relu(x @ layers[0]) @ layers[1]


@functools.partial(jax.jit, static_argnums=0)
def train(
    method: Method, strength: float, rate: float, seed: int, batches: jax.Array
) -> Layers:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, method.steps))

    def score(layers: Layers, batch: jax.Array) -> jax.Array:
        points = embed(layers, jnp.asarray(images)[batch])
        return (
            -((points[EDGES[:, 0]] - points[EDGES[:, 1]]) ** 2).sum(axis=1) / strength
        )

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (layers, state), (key, batch) = carry, inputs
        scores, pull_back = jax.vjp(lambda layers: score(layers, batch), layers)
        masks = jnp.stack([np.ones_like(SAME_CLASS), SAME_CLASS])
        found, wanted = jax.lax.map(
            lambda mask: method.forest(key, scores, mask), masks
        )
        updates, state = optimiser.update(pull_back(found - wanted)[0], state)
        return (optax.apply_updates(layers, updates), state), None

    keys = jax.random.split(jax.random.key(seed), method.steps + 2)
    draw = jax.random.normal
    layers = draw(keys[0], (64, 128)) / 8, draw(keys[1], (128, 16)) / 11
    carry = layers, optimiser.init(layers)
    return jax.lax.scan(step, carry, (keys[2:], batches))[0][0]


def draw_groups(rows: np.ndarray, count: int, each: int, seed: int) -> np.ndarray:
    """(count, 10 × each) rows, with `each` of every class, class by class."""
    rng = np.random.default_rng(seed)
    classes = [np.tile(rows[labels[rows] == c], (count, 1)) for c in range(10)]
    return np.hstack([rng.permuted(c, axis=1)[:, :each] for c in classes])


def accuracy(points: np.ndarray, rows: np.ndarray) -> float:
    """The percentage of digits that single linkage puts right, in groups of 100."""
    right = []
    for group in draw_groups(rows, 2 if options.small else 30, 10, seed=0):
        clusters = cut_tree(linkage(points[group], "single"), 10)[:, 0]
        counts = np.eye(10)[clusters].T @ np.eye(10)[labels[group]]
        right.append(counts[linear_sum_assignment(counts, maximize=True)].sum())
    return float(np.mean(right))


def run(
    method: Method, strength: float, rate: float, seed: int
) -> tuple[np.ndarray, float]:
    """Every digit's embedding, and the seconds that the training took."""
    batches = draw_groups(training, method.steps, each, seed)
    start = time.perf_counter()
    layers = jax.block_until_ready(train(method, strength, rate, seed, batches))
    seconds = time.perf_counter() - start
    return np.asarray(embed(layers, images)), seconds


def show(axis: plt.Axes, points: np.ndarray, title: str) -> None:
    """Plots the distances between 100 held-out digits, in the order of their classes."""
    group = points[draw_groups(held_out, 1, 10, seed=0)[0]]
    axis.imshow(np.linalg.norm(group[:, None] - group, axis=-1), cmap="magma_r")
    axis.set(title=title, yticks=[])
    axis.set_xticks(np.arange(4.5, 100, 10), map(str, range(10)))


figure, axes = plt.subplots(1, 4, figsize=(11, 3.3), layout="constrained")
untrained = accuracy(images, held_out)
print(f"Held-out accuracy in %, over {seeds} seeds\nraw pixels: {untrained:.1f}")
show(axes[0], images, f"raw pixels: {untrained:.0f}%")
for axis, (name, method) in zip(axes[1:], METHODS.items(), strict=True):
    # The settings are chosen on a seed of their own. The first call also compiles.
    best = max(
        tqdm(settings, f"tuning {name}"),
        key=lambda setting: accuracy(run(method, *setting, seeds)[0], validation),
    )
    runs = [run(method, *best, seed) for seed in tqdm(range(seeds), name)]
    scores = [accuracy(points, held_out) for points, _ in runs]
    print(
        f"{name}: {spread(scores, 1)}\n    strength {best[0]:g}, rate {best[1]:g}; "
        f"{method.steps} steps in {spread([seconds for _, seconds in runs], 2)} s"
    )
    show(axis, runs[0][0], f"{name}: {np.median(scores):.0f}%")
figure.supxlabel("distances between held-out digits, by class (light is near)")
save(figure, options.output, "clustering")
