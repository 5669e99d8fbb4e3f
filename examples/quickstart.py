"""A tour: sparse choices, soft ranks, and a denoiser that learns through a projection.

The photograph is "china.jpg" from scikit-learn, by danielbuechele (CC BY 2.0).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import arguments, save
from sklearn.datasets import load_sample_image

import jaxproj as jp

options = arguments(__doc__)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")

# 1. Unlike softmax, a projection gives exact zeros, and it can choose several.
scores = jnp.array([1.4, -0.3, 0.9, 0.1, 1.8, 0.6])
choices = {
    "softmax": jax.nn.softmax(scores),
    "sparsemax": jp.sparsemax(scores),
    "top 3": jp.soft_top_k_mask(scores, 3),
}
for i, (name, choice) in enumerate(choices.items()):
    print(f"{name:>9}:", *(f"{share:.2f}" for share in choice))
    axes[0].bar(np.arange(6) + (i - 1) / 4, choice, 1 / 4, label=name)
axes[0].set_xticks(range(6), [f"{score:.1f}" for score in scores])
axes[0].set(title="Choose, with exact zeros", xlabel="score", ylim=(0, 1.2))
axes[0].legend(ncols=3, loc="upper center", frameon=False, columnspacing=0.8)

# 2. Ranks go from hard to soft as the strength grows.
strengths = jnp.geomspace(0.1, 10, 100)
ranks = jax.vmap(lambda s: jp.soft_rank(scores, regularization_strength=s))(strengths)
axes[1].semilogx(strengths, ranks)
axes[1].set(title="Rank, with gradients", xlabel="regularization_strength")

# 3. Gradients reach the constraints too. Here they set how much a denoiser smooths.
clean = load_sample_image("china.jpg")[100:300:10].mean(axis=2) / 255
noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
train, test = slice(0, None, 2), slice(1, None, 2)


def denoise(log_capacity: jax.Array, rows: np.ndarray) -> jax.Array:
    return jp.prox_lovasz(rows, jp.Cut.grid(rows.shape[1], jnp.exp(log_capacity)))


@jax.jit
@jax.value_and_grad
def error(log_capacity: jax.Array, rows: np.ndarray, truth: np.ndarray) -> jax.Array:
    return jnp.sqrt(jnp.mean((denoise(log_capacity, rows) - truth) ** 2))


optimiser, log_capacity = optax.adam(0.1), jnp.log(jnp.float32(0.01))
state = optimiser.init(log_capacity)
for _ in range(100):
    step, state = optimiser.update(
        error(log_capacity, noisy[train], clean[train])[1], state
    )
    log_capacity += step
held_out = error(log_capacity, noisy[test], clean[test])[0]
print(
    f"A capacity learned from 0.01 to {jnp.exp(log_capacity):.2f} lowers the RMS error of "
    f"held-out rows of pixels from {np.std(noisy[test] - clean[test]):.3f} to {held_out:.3f}."
)
axes[2].plot(noisy[5], color="0.8")
axes[2].plot(denoise(log_capacity, noisy[test])[2])
axes[2].set(title="Denoise, with a learned strength", xlabel="pixel")
save(figure, options.output, "quickstart")
