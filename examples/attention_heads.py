"""Learning which k of distilgpt2's 72 attention heads to keep.

Each head's output is multiplied by its entry of a soft top-k mask. Only the 72 scores
behind the mask are trained, while its strength falls towards a hard choice. The model
is downloaded from Hugging Face (350 MB), and the text is Python's own documentation.
"""

import itertools

import gpt2
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import arguments, save
from tqdm import tqdm

import jaxproj as jp

HEADS, BATCH, REMOVED_A_ROUND = gpt2.LAYERS * gpt2.HEADS, 4, 6
options = arguments(__doc__)
rng = np.random.default_rng(0)
if options.small:
    weights, passages = gpt2.untrained(50, 8), rng.integers(50, size=(40, 9))
    budgets, steps, batches_a_round = (48, 60), 3, 1
else:
    weights, passages = gpt2.pretrained(), gpt2.documentation(65)
    budgets, steps, batches_a_round = (12, 24, 36, 48), 48, 12
batches = passages[: len(passages) // BATCH * BATCH].reshape(
    -1, BATCH, passages.shape[1]
)
held_out, training = batches[:8], batches[8:]

loss, loss_gradient = jax.jit(gpt2.loss), jax.jit(jax.grad(gpt2.loss))


def for_each_passage(gates: jax.Array | np.ndarray) -> jax.Array:
    return jnp.tile(jnp.asarray(gates, "float32"), (BATCH, 1))


def best(scores: jax.Array | np.ndarray, k: int) -> np.ndarray:
    return np.isin(np.arange(HEADS), np.argsort(scores)[-k:])


@jax.jit
def soft_gates(scores: jax.Array, k: int, strength: float) -> jax.Array:
    mask = jp.soft_top_k_mask(
        scores, k, regularization="logistic", regularization_strength=strength
    )
    return for_each_passage(mask)


def soft_loss(
    scores: jax.Array, k: int, strength: float, batch: np.ndarray
) -> jax.Array:
    return loss(soft_gates(scores, k, strength), weights, batch)


def learned(k: int) -> np.ndarray:
    optimiser, scores = optax.adam(0.2, b1=0.8, b2=0.95), jnp.zeros(HEADS)
    state, strengths = optimiser.init(scores), np.geomspace(1, 0.1, steps)
    for strength, batch in zip(
        tqdm(strengths, desc=f"learning {k} heads"), itertools.cycle(training)
    ):
        gradient = jax.grad(soft_loss)(scores, k, strength, batch)
        updates, state = optimiser.update(gradient, state)
        scores = optax.apply_updates(scores, updates)
    return best(scores, k)


def by_gradient() -> dict[int, np.ndarray]:
    """Drops the heads with the least mean |∂loss/∂gate|, a few at a time.

    At every k it has seen at least as many batches as `learned` does.
    """
    kept, stream = {HEADS: np.ones(HEADS, bool)}, itertools.cycle(training)
    sizes = range(HEADS - REMOVED_A_ROUND, min(budgets) - 1, -REMOVED_A_ROUND)
    for k in tqdm(sizes, desc="gradient importance"):
        mask = kept[k + REMOVED_A_ROUND]
        importance = sum(
            abs(loss_gradient(for_each_passage(mask), weights, batch)).sum(axis=0)
            for batch in itertools.islice(stream, batches_a_round)
        )
        kept[k] = best(np.where(mask, importance, -1), k)
    return kept


def perplexity(mask: np.ndarray) -> float:
    return np.exp(np.mean([loss(for_each_passage(mask), weights, b) for b in held_out]))


sizes, draws = gpt2.head_sizes(weights), rng.random((3, HEADS))
places = sizes.reshape(gpt2.LAYERS, -1).argsort().argsort().ravel()
important = by_gradient()
choices = {
    "soft top-k": [[learned(k)] for k in budgets],
    "gradient importance": [[important[k]] for k in budgets],
    "weight magnitude": [[best(sizes, k)] for k in budgets],
    "magnitude, per layer": [[best(places, k)] for k in budgets],
    "random (median of 3)": [[best(draw, k) for draw in draws] for k in budgets],
}
results = {
    name: [np.median([perplexity(mask) for mask in masks]) for masks in by_budget]
    for name, by_budget in tqdm(choices.items(), desc="held-out perplexity")
}
whole = perplexity(np.ones(HEADS))

print(f"{held_out[..., 1:].size} held-out tokens")
print(f"Held-out perplexity, which is {whole:.1f} with all {HEADS} heads")
print(f"{'heads kept':22}" + "".join(f"{k:9}" for k in budgets))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for name, row in results.items():
    print(f"{name:22}" + "".join(f"{value:9.1f}" for value in row))
    left.semilogy(budgets, row, "o-", label=name)
left.axhline(whole, color="0.5", linestyle=":", label="all heads")
left.set(xlabel="heads kept", ylabel="held-out perplexity", xticks=budgets)
figure.legend(loc="outside lower center", ncols=6, frameon=False, columnspacing=1)
shown = choices["soft top-k"][1][0].reshape(gpt2.LAYERS, -1)
right.imshow(shown, cmap="Blues", vmin=-0.1, vmax=1.3)
right.set(title=f"The {budgets[1]} learned heads", xlabel="head", ylabel="layer")
save(figure, options.output, "attention_heads")
