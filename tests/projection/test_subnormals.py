"""A CPU flushes subnormal numbers to 0, and a GPU keeps them. An interpreter here does too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Literal
from numpy.testing import assert_allclose

import jaxproj as jp
from jaxproj._xla import batching

pytestmark = pytest.mark.slow


def interpret(program, *arguments):
    """Runs each float32 operation in float64, and has NumPy round its result."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(v):
        return np.asarray(v.val if isinstance(v, Literal) else values[v], v.aval.dtype)

    for equation in jaxpr.eqns:
        results = apply(
            equation.primitive, equation.params, [*map(read, equation.invars)]
        )
        with np.errstate(all="ignore"):
            values |= {
                v: np.asarray(a).astype(v.aval.dtype)
                for v, a in zip(equation.outvars, results, strict=True)
            }
    return [*map(read, jaxpr.outvars)]


def apply(primitive, params, inputs):
    if primitive.name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = inputs[j:]
        while interpret(params["cond_jaxpr"], *inputs[:i], *carry)[0]:
            carry = interpret(params["body_jaxpr"], *inputs[i:j], *carry)
        return carry
    if primitive.name == "cond":
        return interpret(params["branches"][inputs[0]], *inputs[1:])
    for name in {"jaxpr", "call_jaxpr", "call"} & params.keys():
        return interpret(params[name], *inputs)
    if primitive.name == "convert_element_type":
        return inputs
    wide = [a.astype(float) if a.dtype == np.float32 else a for a in inputs]
    if primitive.name.startswith("scatter-"):  # Its own function is typed for float32.
        name = primitive.name.replace("-", "_")
        return [getattr(jax.lax, name)(*wide, params["dimension_numbers"])]
    result = primitive.bind(*wide, **params)
    return result if primitive.multiple_results else [result]


def with_subnormals(fn, y):
    with jax.enable_x64(False):
        program = jax.make_jaxpr(fn)(y)
    return interpret(program, y)[0]


def under_kl(f, **settings):
    return lambda y: jp.project(y, f, mirror=jp.KL(), dual=True, **settings)


OPERATORS = {
    "softmax": under_kl(jp.Simplex(3)),
    "top_k": under_kl(jp.Simplex(3, 1.5)),
    "pav": under_kl(jp.Cardinality([1, 0, 0])),
    "weights": lambda y: under_kl(jp.Simplex(3), weights=1 + y * 0)(y),
    "primal": lambda y: jp.project(jnp.exp(y), jp.Simplex(3), mirror=jp.KL()),
    "region": under_kl(0.5 * jp.Simplex(3), region="polyhedron"),
    "strength": lambda y: jp.soft_top_k_mask(
        y, 1, regularization="logistic", regularization_strength=1 + y[0] / 9
    ),
    "alpha": lambda y: jp.entmax(y, 1 + y[0] ** 2),
    "loss": lambda y: jp.fenchel_young_loss(
        y, jnp.eye(3)[1], jp.Simplex(3), mirror=jp.KL()
    ),
    "descent": lambda y: (
        jp.online.step(
            jp.online.init(jp.Simplex(3), mirror=jp.KL()),
            -y,
            jp.Simplex(3),
            1.0,
            mirror=jp.KL(),
        ).dual
    ),
}


def test_the_interpreter_keeps_subnormal_numbers():
    assert 0 < with_subnormals(jnp.exp, np.float32([-95]))[0] < np.finfo("float32").tiny


@pytest.mark.parametrize("name", OPERATORS)
def test_a_subnormal_entry_leaves_the_gradient_as_it_is(name, monkeypatch):
    gradient = jax.grad(lambda y: jnp.sin(OPERATORS[name](y)).sum())
    y = np.float32([0, -95, -96])
    monkeypatch.setattr(batching, "_is_partitioned", lambda arrays: True)
    with jax.default_matmul_precision("high"):  # As in the `platform` fixture.
        result = with_subnormals(gradient, y)
        assert_allclose(
            result, jax.jit(gradient)(y.astype(float)), atol=1e-4, equal_nan=False
        )
