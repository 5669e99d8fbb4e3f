"""Top-3 classification of handwritten digits, trained through the k-simplex.

The model sees only ten images of each digit, and is right if its three guesses hold the
label. The baseline is the same linear model trained with cross-entropy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import arguments, save
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from training import fit

import jaxproj as jp

K = 3
options = arguments(__doc__)
images, labels = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = train_test_split(
    images / 16 - 0.3, labels, train_size=100, stratify=labels, random_state=0
)


def mask(scores: jax.Array) -> jax.Array:
    return jp.soft_top_k_mask(scores, K, regularization="logistic")


def top_k_loss(scores: jax.Array, labels: np.ndarray) -> jax.Array:
    return -jnp.log(mask(scores)[np.arange(len(labels)), labels])


def train(name: str, criterion: Callable[..., jax.Array]) -> jax.Array:
    def loss(weights: jax.Array, key: jax.Array) -> jax.Array:
        return criterion(x_train @ weights, y_train).mean() + 1e-3 * (weights**2).sum()

    scores = x_test @ fit(
        loss, jnp.zeros((64, 10)), 10 if options.small else 1000, 0.05, name
    )
    place = (scores > scores[np.arange(len(y_test)), y_test][:, None]).sum(axis=1)
    print(
        f"Held-out accuracy, {name}: top-1 {(place < 1).mean():.3f}, "
        f"top-{K} {(place < K).mean():.3f}"
    )
    return scores


scores = train("top-k mask", top_k_loss)
train("cross-entropy", optax.softmax_cross_entropy_with_integer_labels)

figure, axes = plt.subplots(2, 6, figsize=(11, 3.4), layout="constrained")
for (top, bottom), image, label, row in zip(
    axes.T, x_test, y_test, mask(scores[:6]), strict=False
):
    top.imshow(image.reshape(8, 8), cmap="gray_r")
    top.set(xticks=[], yticks=[])
    bottom.bar(range(10), row, color=np.where(np.arange(10) == label, "C1", "C0"))
    bottom.set(xticks=range(10), ylim=(0, 1))
figure.suptitle("Soft top-3 masks of held-out digits; the label is orange")
save(figure, options.output, "top_k")
