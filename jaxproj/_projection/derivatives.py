"""The derivative of a projection, from its face alone.

On a block B, x = to_primal(θ − γ) with γ set by Σ x = Σ w, where w is any vertex of
the face. With d = 1/φ''(x), differentiating gives

    dx = d (dθ − dγ),    dγ = (Σ d dθ − Σ dw) / Σ d.

The functions here return the solver's x unchanged, with that derivative attached.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.face import Blocks
from .._core.mirrors import Euclidean, Mirror
from .._xla.indexing import total_by


def _tangent(
    mirror: Mirror, x: Array, blocks: Blocks, dtheta: Array, dw: Array
) -> Array:
    d = mirror.sensitivity(x)
    if type(mirror) is Euclidean and blocks.sizes is not None:
        share = 1 / blocks.sizes.astype(x.dtype)
    else:
        # On the domain's boundary d vanishes; the floor keeps 0/0 out of both orders.
        weight = jnp.maximum(d, 4 * jnp.sqrt(jnp.finfo(x.dtype).tiny))
        share = weight / total_by(weight, blocks.labels)
    return d * dtheta - share * total_by(d * dtheta - dw, blocks.labels)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_forward_rule(
    mirror: Mirror, x: Array, blocks: Blocks, theta: Array, w: Array
) -> Array:
    """`x`, as a function of `theta` and the vertex `w`."""
    return x


@with_forward_rule.defjvp
def _forward_rule(
    mirror: Mirror, primals: tuple[Any, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # Calling the rule again lets the next order see how d moves with x.
    x = with_forward_rule(mirror, *primals)
    return x, _tangent(mirror, x, primals[1], *tangents[2:])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def with_reverse_rule(
    mirror: Mirror, x: Array, blocks: Blocks, theta: Array, w: Array
) -> Array:
    """As `with_forward_rule`, but the backward pass keeps only `x` and `blocks`."""
    return x


def _remember(
    mirror: Mirror, x: Array, blocks: Blocks, theta: Array, w: Array
) -> tuple[Array, tuple[Array, Blocks]]:
    x = with_forward_rule(mirror, x, blocks, theta, w)  # For `jax.hessian`.
    return x, (x, blocks)


def _pull_back(
    mirror: Mirror, saved: tuple[Array, Blocks], cotangent: Array
) -> tuple[None, None, Array, Array]:
    x, blocks = saved
    tangent = functools.partial(_tangent, mirror, x, blocks)
    return None, None, *jax.linear_transpose(tangent, x, x)(cotangent)


with_reverse_rule.defvjp(_remember, _pull_back)
