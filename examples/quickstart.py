"""A ranking projection, a cut projection, and a model that learns through one."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from scipy.stats import spearmanr
from sklearn.datasets import load_diabetes, load_sample_image
from training import fit

import jaxproj as jp

options = arguments(__doc__)
features, progression = load_diabetes(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")

# 1. Projecting scores onto the permutahedron gives soft ranks.
scores, strengths = progression[:6], jnp.geomspace(3, 1000, 100)
print("Disease progression:", scores)
print("Soft ranks:         ", jp.project(scores / 30, jp.Permutahedron(6)).round(2))
ranks = jax.vmap(lambda s: jp.soft_rank(scores, regularization_strength=s))(strengths)
axes[0].semilogx(strengths, ranks)
axes[0].set(title="Soft ranks of six patients", xlabel="regularization_strength")

# 2. What a projection onto a cut polytope leaves over is the signal, denoised.
clean = load_sample_image("china.jpg")[150].mean(axis=1) / 255
noisy = clean + 0.1 * np.random.default_rng(0).normal(size=len(clean))
chain = jp.Cut(len(clean), [(i, i + 1) for i in range(len(clean) - 1)], 0.15)
denoised = noisy - jp.project(noisy, chain)
print(
    f"RMS error of a photograph's row: {np.std(noisy - clean):.3f} noisy, "
    f"{np.std(denoised - clean):.3f} denoised"
)
axes[1].plot(noisy, color="0.8")
axes[1].plot(denoised)
axes[1].set(title="A noisy row of pixels, through a cut", xlabel="pixel")

# 3. Gradients pass through the ranks, so a model can be trained on rank correlation.
train, test = slice(0, 300), slice(300, None)


def loss(weights: jax.Array, key: jax.Array) -> jax.Array:
    # Standardised, so that the model cannot make the ranks hard by growing its weights.
    predicted = jax.nn.standardize(features[train] @ weights)
    return jp.spearman_loss(predicted, progression[train], regularization_strength=0.02)


weights = fit(loss, jnp.ones(10), 20 if options.small else 300, 0.02, "Spearman")
centred = progression[train] - progression[train].mean()
baseline = np.linalg.lstsq(features[train], centred)[0]
for name, w in [("soft ranks", weights), ("least squares", baseline)]:
    rho = spearmanr(features[test] @ w, progression[test]).statistic
    print(f"Held-out Spearman correlation, {name}: {rho:.3f}")
axes[2].plot(features[test] @ weights, progression[test], ".")
axes[2].set(title="Held-out patients", xlabel="learned score", ylabel="progression")
save(figure, options.output, "quickstart")
