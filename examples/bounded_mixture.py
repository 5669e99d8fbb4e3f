"""A mixture of classifiers whose weights have floors and caps, trained with Adam.

Twenty classifiers of handwritten digits each see a different few pixels. Every one must
keep a weight between 1% and 15%. Each method gets the same minibatches, and the settings
from its grid that are best on average over the seeds.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import arguments, save
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

import jaxproj as jp

MODELS, FLOOR, CAP, BATCH = 20, 0.01, 0.15, 128
LIMITS = jp.BoundedSimplex(np.full(MODELS, FLOOR), CAP)
options = arguments(__doc__)
seeds, steps = (1, 1) if options.small else (10, 1000)
images, labels = load_digits(return_X_y=True)


class Method(NamedTuple):
    optimiser: Callable[[optax.Schedule], optax.GradientTransformation]
    weights: Callable[[jax.Array], jax.Array] = lambda params: params
    penalties: tuple[float, ...] = (0.0,)


METHODS = {
    "projected(adam)": Method(
        lambda rate: jp.optim.projected(optax.adam(rate), LIMITS)
    ),
    "adam, then a plain projection": Method(
        lambda rate: optax.chain(optax.adam(rate), jp.optim.project_updates(LIMITS))
    ),
    # The floors are built in, so that only the caps need a penalty.
    "adam on a softmax, with a penalty": Method(
        optax.adam,
        lambda params: FLOOR + (1 - MODELS * FLOOR) * jax.nn.softmax(params),
        (0.1, 1.0, 10.0, 100.0, 1000.0),
    ),
    "projected sgd": Method(lambda rate: jp.optim.mirror_descent(rate, LIMITS)),
}


def likelihoods(seed: int) -> np.ndarray:
    """(images, MODELS) each model's probability of the label, on images new to it."""
    rng = np.random.default_rng(seed)
    seen, new = np.split(rng.permutation(len(labels)), [500])
    columns = []
    for size in np.linspace(4, 24, MODELS).astype(int):
        x = images[:, rng.choice(64, size, replace=False)] / 5
        model = LogisticRegression(max_iter=500).fit(x[seen], labels[seen])
        columns.append(model.predict_proba(x[new])[np.arange(len(new)), labels[new]])
    return np.stack(columns, axis=1).astype("float32")


def loss(weights: jax.Array, data: jax.Array) -> jax.Array:
    return -jnp.log(data @ weights).mean()


@jax.jit
def least_loss(data: jax.Array) -> jax.Array:
    return loss(jp.minimize(lambda w: loss(w, data), LIMITS, method="fista").x, data)


def train(
    method: Method, rate: jax.Array, penalty: jax.Array, data: jax.Array
) -> jax.Array:
    """(steps, MODELS) the weights after each step."""
    optimiser = method.optimiser(optax.cosine_decay_schedule(rate, steps))

    def objective(params: jax.Array, batch: jax.Array) -> jax.Array:
        weights = method.weights(params)
        return loss(weights, batch) + penalty * (jax.nn.relu(weights - CAP) ** 2).sum()

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, jax.Array]:
        params, state = carry
        gradient = jax.grad(objective)(params, data[rows])
        updates, state = optimiser.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), method.weights(params)

    start = jnp.full(MODELS, 1 / MODELS, "float32")
    batches = jax.random.randint(jax.random.key(0), (steps, BATCH), 0, len(data))
    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[1]


@jax.jit
def judge(weights: jax.Array, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss at the nearest weights that are allowed, and the way to those."""
    allowed = jp.project(weights, LIMITS)
    return jax.vmap(loss, (0, None))(allowed, data), abs(weights - allowed).max(axis=1)


datasets = [likelihoods(seed) for seed in range(seeds)]
optima = np.array([least_loss(data) for data in datasets])
rates = [0.01] if options.small else 10 ** np.arange(-4, 0.1, 0.5)
run = jax.jit(train, static_argnums=0)

figure, axis = plt.subplots(figsize=(7, 4.2), layout="constrained")
print(
    f"Loss above the optimum of {optima.mean():.3f}, in millionths, over {seeds} seeds"
)
for name, method in METHODS.items():
    final = {
        setting: np.mean([judge(run(method, *setting, d)[-1:], d)[0] for d in datasets])
        for setting in tqdm(list(itertools.product(rates, method.penalties)), name)
    }
    best = min(final, key=lambda setting: np.nan_to_num(final[setting], nan=np.inf))
    results = np.array([judge(run(method, *best, d), d) for d in datasets])
    excess, breach = results[:, 0] - optima[:, None], results[:, 1]
    low, middle, high = 1e6 * np.quantile(excess[:, -1], [0, 0.5, 1])
    print(
        f"{name}: {middle:.0f} ({low:.0f} to {high:.0f})\n    rate {best[0]:.1g}, penalty "
        f"{best[1]:g}; limits missed by {breach[:, -1].max():.0e} at the end, "
        f"{breach.max():.0e} on the way"
    )
    axis.semilogy(np.median(excess, axis=0), label=name)
axis.set(xlabel="step", ylabel="loss above the optimum (median)")
figure.legend(loc="outside lower center", ncols=2)
save(figure, options.output, "bounded_mixture")
