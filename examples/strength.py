"""How the strength turns soft ranks hard, and where their gradient vanishes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import arguments, save

import jaxproj as jp

options = arguments(__doc__)
scores, strengths = jnp.array([0.0, 0.1, 0.5, 1.0, 2.0]), jnp.geomspace(0.01, 100, 400)


def ranks(scores: jax.Array, strength: jax.Array) -> jax.Array:
    return jp.soft_rank(scores, regularization_strength=strength)


jacobians = jax.vmap(jax.jacrev(ranks), (None, 0))(scores, strengths)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
axes[0].semilogx(strengths, jax.vmap(ranks, (None, 0))(scores, strengths))
axes[0].set(title="Soft ranks of 0, 0.1, 0.5, 1 and 2")
axes[1].semilogx(strengths, jnp.linalg.norm(jacobians, axis=(1, 2)), "k")
axes[1].set(title="Norm of their Jacobian")
for axis in axes:
    axis.axvspan(0.01, 0.1, color="0.9")
    axis.set(xlabel="regularization_strength (grey: below the smallest gap)")
save(figure, options.output, "strength")
