import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxproj as jp
from jaxproj.nnx import Projection
from tests import zoo


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "offset", [np.int64(2**40), np.float32(1e7)], ids=["int64", "float32"]
)
def test_an_offset_and_an_integer_mask_change_nothing(offset, without_x64):
    layer = Projection(jp.Simplex(4), strength=3)
    x = layer(
        offset + np.array([0, 1, 9, 2], offset.dtype), where=np.array([1, 1, 0, 1])
    )
    assert_allclose(x, [0, 1 / 3, 0, 2 / 3], atol=1e-6)


def test_a_masked_score_leaves_the_strengths_gradient_finite(without_x64):
    layer = Projection(jp.Simplex(3), strength=0.5, learn_strength=True)
    scores = jnp.array([0.5, jnp.finfo("float32").min, 0.3])
    gradient = nnx.jit(nnx.grad(lambda m: m(scores)[0]))(layer)
    # x₀ = 1/2 + 0.1 / strength
    assert_allclose(gradient["log_strength"][...], -0.2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [1e9, np.inf])
def test_a_huge_capacity_does_not_disturb_the_others(capacity, without_x64):
    layer = Projection(jp.Cut(3, [(0, 1), (1, 2)], [capacity, 0.5]))
    optimiser = nnx.Optimizer(layer, optax.adamw(0.1), wrt=nnx.Param)
    assert_allclose(last_entry(layer), 0.5, rtol=1e-6)
    nnx.jit(lambda o, m: o.update(m, nnx.grad(last_entry)(m)))(optimiser, layer)
    assert_allclose(last_entry(layer), np.log1p(np.expm1(0.5) / np.e**0.1), rtol=1e-4)


def last_entry(layer):
    return layer(jnp.array([0.0, 1, 5]))[2]


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_an_empty_axis_gives_an_empty_result(shape):
    assert Projection(jp.Modular(np.ones(shape[1])))(jnp.zeros(shape)).shape == shape
