import jax
import jax.numpy as jnp
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxproj as jp
from jaxproj.nnx import Projection
from tests import zoo


@pytest.mark.parametrize("name", zoo.FAMILIES)
def test_the_function_starts_as_given_and_stays_valid_for_any_parameters(name):
    f = zoo.FAMILIES[name].f
    layer = Projection(f)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), layer.f, f)
    for wild in (-40.0, 0.0, 40.0):
        nnx.update(
            layer,
            jax.tree.map(
                lambda a, v=wild: jnp.full_like(a, v), nnx.state(layer, nnx.Param)
            ),
        )
        assert layer.f._is_valid()


def test_the_layer_learns_its_capacities():
    edges, y = [(0, 1), (1, 2)], 3 * jax.random.normal(jax.random.key(0), (16, 3))
    target = jp.project(y, jp.Cut(3, edges, [0.2, 1.5]))
    layer = Projection(jp.Cut(3, edges))
    optimiser = nnx.Optimizer(layer, optax.adam(0.1), wrt=nnx.Param)

    @nnx.jit
    def step(layer, optimiser):
        optimiser.update(
            layer, nnx.grad(lambda m: ((m(y) - target) ** 2).mean())(layer)
        )

    for _ in range(200):
        step(layer, optimiser)
    assert_allclose(layer.f.capacities, [0.2, 1.5], atol=1e-2)
