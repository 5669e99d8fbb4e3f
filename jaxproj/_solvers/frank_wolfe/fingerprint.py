"""A hash of a set function, which tells whether stored vertices are still its own."""

import re
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..._functions.base import SetFunction
from ..._xla.indexing import iota


def fingerprint(f: SetFunction) -> Array:
    """64 bits from the program of `f.marginals` and from every array that it reads.

    The leaves of f would not do: an `Oracle` may close over its parameters.
    """
    program = jax.make_jaxpr(lambda order: f.marginals(order))(iota(f.n))
    text = re.sub(r"0x[0-9a-f]+|\{V:[^}]*\}", "", str(program))
    digest = jnp.asarray(np.array([zlib.crc32(text.encode()), 1], np.uint32))
    for constant in _constants(program):
        words = _words(constant)
        index = lax.iota(jnp.uint32, len(words))
        salts = _scramble(index[None] + digest[:, None])
        digest = _scramble(digest + _scramble(words[None] ^ salts).sum(1, jnp.uint32))
    return digest


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        for operand in equation.invars:
            if isinstance(operand, core.Literal) and np.ndim(operand.val):
                yield operand.val
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


def _words(array: Any) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = jnp.asarray(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return lax.bitcast_convert_type(lax.stop_gradient(array), jnp.uint32).ravel()


def _scramble(words: Array) -> Array:
    """A bijection in which every input bit reaches every output bit."""
    for multiplier in (0x7FEB352D, 0x846CA68B):
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return words ^ (words >> 16)
