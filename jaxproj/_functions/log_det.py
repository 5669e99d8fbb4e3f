"""The log-determinant of a kernel."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._core.checks import Values, as_floats
from .._xla.indexing import take, unsort
from .base import SetFunction


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class LogDet(SetFunction):
    """f(S) is the log-determinant of the principal submatrix S.

    Args:
        kernel: (n, n) symmetric and positive definite.
    """

    kernel: Array
    array_domains = {"kernel": "kernel"}

    def __init__(self, kernel: Values) -> None:
        n = len(as_floats("kernel", kernel, ("n", "n")))
        self._set(n=n, kernel=as_floats("kernel", kernel, (n, n)))
        self._validate()

    def marginals(self, order: Values) -> Array:
        order = self._as_order(order)
        factor = jnp.linalg.cholesky(take(self.kernel, order)[:, order])
        return unsort(2 * jnp.log(jnp.diagonal(factor)), order)
