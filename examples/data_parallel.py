"""Data-parallel training on two `jax.distributed` processes, on the loopback address.

Each process holds half of every batch. The script starts both, trains again on one
process, and checks that the two runs agree.
"""

import functools
import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from tqdm import trange

import jaxproj as jp

TRAIN = 1400


def train(
    images: np.ndarray,
    labels: np.ndarray,
    steps: int,
    address: str | None = None,
    rank: int = 0,
) -> tuple[np.ndarray, list[float]]:
    jax.config.update("jax_platforms", "cpu")
    if address is not None:
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))

    def shard(rows: np.ndarray) -> jax.Array:
        mine = np.split(rows[:TRAIN].astype("float32"), jax.process_count())[rank]
        return jax.make_array_from_process_local_data(
            NamedSharding(mesh, P("rows")), mine
        )

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("rows"), P("rows")), out_specs=P())
    def loss(weights: jax.Array, x: jax.Array, target: jax.Array) -> jax.Array:
        return jax.lax.pmean(
            jp.fenchel_young_loss(x @ weights, target, jp.Simplex(10)).mean(), "rows"
        )

    @jax.jit
    def step(
        weights: jax.Array, x: jax.Array, target: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(weights, x, target)
        return weights - 0.5 * gradient, value

    batch, history = (shard(images / 16 - 0.3), shard(np.eye(10)[labels])), []
    with jax.set_mesh(mesh):
        weights = jnp.zeros((64, 10))
        for _ in trange(
            steps, desc=f"{jax.process_count()} process(es)", disable=rank > 0
        ):
            weights, value = step(weights, *batch)
            history.append(float(value))
    result = np.asarray(weights), history
    if address is not None:
        jax.distributed.shutdown()
    return result


def main() -> None:
    # Each worker imports this file again, and has no use for these.
    import matplotlib.pyplot as plt
    from common import arguments, save
    from sklearn.datasets import load_digits

    options = arguments(__doc__)
    images, labels = load_digits(return_X_y=True)
    run = functools.partial(train, images, labels, 10 if options.small else 300)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        (weights, history), _ = pool.map(run, [address] * 2, range(2))
    alone, lone_history = run()
    np.testing.assert_allclose(weights, alone, atol=1e-4)
    print(
        f"Largest difference between the two runs' weights: {abs(weights - alone).max():.1e}"
    )

    for name, w in [("two processes", weights), ("one process", alone)]:
        right = ((images[TRAIN:] / 16 - 0.3) @ w).argmax(axis=1) == labels[TRAIN:]
        print(f"Held-out accuracy, {name}: {right.mean():.3f}")
    figure, axis = plt.subplots(figsize=(5, 3.2), layout="constrained")
    axis.semilogy(lone_history, linewidth=5, color="0.8", label="one process")
    axis.semilogy(history, label="two processes")
    axis.set(xlabel="step", ylabel="sparsemax loss")
    axis.legend()
    save(figure, options.output, "data_parallel")


if __name__ == "__main__":
    main()
