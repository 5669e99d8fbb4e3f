"""Every ready-made operator, under every transformation, with no switch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference

P, Y = functools.partial, np.array([0.3, -0.1, 0.55, 0.2])
PATH, SEGMENTS = jp.Cut.grid(4, 0.15), np.array([1, 0, 1, 0])
OPERATORS = {
    "sparsemax": jp.sparsemax,
    "entmax": P(jp.entmax, alpha=1.3),
    "top_k": P(jp.soft_top_k_mask, k=2, regularization="logistic"),
    "soft_rank": P(jp.soft_rank, regularization="kl", segments=SEGMENTS),
    "soft_sort": P(jp.soft_sort, regularization="kl", regularization_strength=9.0),
    "soft_quantile": P(jp.soft_quantile, q=0.4, regularization_strength=9.0),
    "isotonic": jp.isotonic_regression,
    "prox_lovasz": P(jp.prox_lovasz, f=PATH),
    "lovasz_extension": P(jp.lovasz_extension, f=PATH),
    "fenchel_young": P(jp.fenchel_young_loss, target=np.eye(4)[0], f=jp.Simplex(4)),
    "spearman": P(jp.spearman_loss, target=np.arange(4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
def test_forward_mode_and_hessians_match_differences(name):
    def loss(y):
        return jnp.sin(jnp.arange(1, 5) * OPERATORS[name](y)).sum()

    def gradient_and_value(y):
        value, tangents = jax.vmap(
            lambda t: jax.jvp(loss, (y,), (t,)), out_axes=(None, 0)
        )(jnp.eye(4))
        return tangents, (value, tangents)

    derivatives = jax.jit(jax.jacrev(gradient_and_value, has_aux=True))
    hessian, (_, gradient) = derivatives(Y)
    for i, expected in enumerate((gradient, hessian)):
        slopes = [
            reference.slope(lambda y, i=i: derivatives(y)[1][i], Y, e)
            for e in np.eye(4)
        ]
        assert_allclose(expected, slopes, atol=1e-6)
    assert jax.eval_shape(jax.hessian(loss), Y).shape == (4, 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparsemax", "soft_rank", "soft_sort", "prox_lovasz"])
def test_a_symbolic_batch_exports(name):
    operator = jax.jit(jp.soft_rank if name == "soft_rank" else OPERATORS[name])
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4"), "float64")
    exported, y = jax.export.export(operator)(spec), np.outer(np.arange(1, 8), Y)
    expected = operator(y)
    for rows in (1, 7) if name == "soft_rank" else (7,):
        assert_allclose(exported.call(y[:rows]), expected[:rows], atol=1e-12)


@pytest.mark.slow
def test_the_other_operators_export_with_a_symbolic_batch():
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4"), "float64")
    for name in (
        "entmax",
        "top_k",
        "soft_quantile",
        "isotonic",
        "fenchel_young",
        "spearman",
    ):
        assert (
            str(jax.export.export(jax.jit(OPERATORS[name]))(spec).out_avals[0].shape[0])
            == "b"
        )


@pytest.mark.parametrize("name", ["sparsemax", "top_k"])
def test_checkify_takes_a_batch(name):
    error, x = jax.jit(checkify.checkify(OPERATORS[name]))(np.stack([Y, -Y]))
    assert error.get() is None
    assert_allclose(x.sum(axis=1), 1 if name == "sparsemax" else 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sparsemax", "entmax", "top_k", "soft_sort", "fenchel_young"]
)
def test_debug_nans_raises_no_false_alarm_without_jit(name):
    with jax.debug_nans(True), jax.disable_jit():
        value, gradient = jax.value_and_grad(
            lambda y: jnp.sin(OPERATORS[name](y)).sum()
        )(Y)
    assert np.isfinite(value) and np.isfinite(gradient).all()
