"""Routing digits to experts, with a capacity for each group of experts.

Twelve linear experts stand in three groups, as they might on three devices. The router's
scores are projected onto a partition matroid, so every image puts a load of exactly 1 on
each group. The baseline is a softmax over its three best experts, wherever they stand.
"""

import functools
from collections.abc import Callable
from typing import Any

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

GROUPS = np.repeat(np.arange(3), 4)
options = arguments(__doc__)
images, labels = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = train_test_split(
    images / 16 - 0.3, labels, random_state=0
)
Router = Callable[[jax.Array], jax.Array]


def with_capacities(scores: jax.Array) -> jax.Array:
    return jp.project(scores, jp.PartitionMatroid(GROUPS, [1, 1, 1]))


def top_three(scores: jax.Array) -> jax.Array:
    return 3 * jax.nn.softmax(
        scores, where=scores >= jax.lax.top_k(scores, 3)[0][:, -1:]
    )


def predict(router: Router, params: Any, x: np.ndarray) -> tuple[jax.Array, jax.Array]:
    gates = router(x @ params["router"])
    return jnp.einsum("be,bi,eic->bc", gates, x, params["experts"]), gates


def loss(router: Router, params: Any, key: jax.Array) -> jax.Array:
    logits = predict(router, params, x_train)[0]
    error = optax.softmax_cross_entropy_with_integer_labels(logits, y_train).mean()
    return error + 1e-4 * (params["experts"] ** 2).sum()


start = {
    "router": jax.random.normal(jax.random.key(0), (64, 12)) / 4,
    "experts": jnp.zeros((12, 64, 10)),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for axis, (name, router) in zip(
    axes,
    [("group capacities", with_capacities), ("top-3 softmax", top_three)],
    strict=True,
):
    params = fit(
        functools.partial(loss, router), start, 5 if options.small else 500, 0.03, name
    )
    logits, gates = predict(router, params, x_test)
    loads = gates.reshape(-1, 3, 4).sum(axis=2)
    print(
        f"Held-out accuracy, {name}: {(logits.argmax(axis=1) == y_test).mean():.3f}, with "
        f"{(gates > 0).sum(axis=1).mean():.1f} experts an image "
        f"and a group load of at most {loads.max():.2f}"
    )
    picture = axis.imshow(
        [gates[y_test == digit].mean(axis=0) for digit in range(10)], vmin=0, vmax=2
    )
    axis.vlines([3.5, 7.5], -0.5, 9.5, color="white")
    axis.set(title=name, xlabel="expert, by group", ylabel="digit")
figure.colorbar(picture, label="mean gate")
save(figure, options.output, "mixture_of_experts")
