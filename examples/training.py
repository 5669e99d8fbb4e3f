"""A plain training loop, shared by the examples."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from tqdm import trange


def fit(
    loss: Callable[[Any, jax.Array], jax.Array],
    params: Any,
    steps: int,
    rate: float,
    label: str,
) -> Any:
    """Runs Adam on `loss(params, key)`, with a new random key in each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @jax.jit
    def step(params: Any, state: Any, seed: int) -> tuple[Any, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(params, jax.random.key(seed))
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, updates), state, value

    state = optimiser.init(params)
    for seed in (bar := trange(steps, desc=label)):
        params, state, value = step(params, state, seed)
        bar.set_postfix(loss=f"{value:.4f}", refresh=False)
    return params
