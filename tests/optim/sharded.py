"""Run by test_ecosystem.py on four virtual devices, each with its own problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxproj as jp

SIMPLEX, CUT = jp.Simplex(3), jp.Cut(3, [(0, 1), (1, 2), (0, 2)], 0.2)
BEST = np.eye(3, dtype="float32")[[0, 1, 2, 1]]


def trained(costs, f=SIMPLEX):
    optimiser = jp.optim.projected(optax.adam(0.1), f)

    def step(carry, _):
        updates, state = optimiser.update(costs, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.zeros_like(costs)
    return jax.lax.scan(step, (start, optimiser.init(start)), length=50)[0][0]


def nearest(y):
    return jp.minimize(lambda x: ((x - y) ** 2).sum(), SIMPLEX, method="fista").x


def learned(costs):
    return jp.online.mirror_descent(lambda x, t: costs @ x, SIMPLEX, 1, rounds=2).final


def only_traced(costs):
    """These fail, if they do, on the type of a loop's carry."""

    def step(state, y):
        return jp.solve(y, CUT, state=state).state, None

    jax.lax.scan(step, jp.init_state(costs[0], CUT), costs)
    jp.online.frank_wolfe(costs, SIMPLEX, jax.random.key(0))
    return trained(costs, CUT) + jax.grad(lambda y: nearest(y[0])[0])(costs)


def on_each_device(fn):
    return jax.jit(jax.shard_map(fn, in_specs=P("rows"), out_specs=P("rows")))


if __name__ == "__main__":
    mesh = jax.make_mesh((4,), ("rows",))  # Its axis is explicit.
    costs = jax.device_put(2 - 2 * BEST, NamedSharding(mesh, P("rows")))
    with jax.set_mesh(mesh):
        explicit = jax.jit(trained)(costs)
        assert explicit.sharding.is_equivalent_to(costs.sharding, 2)
        assert_allclose(explicit, BEST, atol=1e-5)
        manual = on_each_device(
            lambda c: jnp.stack([trained(c[0]), nearest(-c[0]), learned(c[0])])[None]
        )
        assert_allclose(manual(costs), np.stack([BEST] * 3, axis=1), atol=1e-5)
        on_each_device(only_traced).eval_shape(costs)
