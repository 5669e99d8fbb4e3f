"""The log-determinant of a kernel."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import Values, as_floats
from .._xla.indexing import unsort
from .base import Requirements, SetFunction


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class LogDet(SetFunction):
    """f(S) is the log-determinant of the principal submatrix S.

    Args:
        kernel: (n, n) symmetric and positive definite.
    """

    kernel: Array

    def __init__(self, kernel: Values) -> None:
        n = len(as_floats("kernel", kernel, ("n", "n")))
        self._set(n=n, kernel=as_floats("kernel", kernel, (n, n)))
        self._validate()

    def marginals(self, order: Values) -> Array:
        order = self._as_order(order)
        factor = jnp.linalg.cholesky(self.kernel[order][:, order])
        return unsort(2 * jnp.log(jnp.diagonal(factor)), order)

    def _requirements(self) -> Requirements:
        skew = abs(self.kernel - self.kernel.T)
        yield skew <= 1e-3 * abs(self.kernel).max(), "`kernel` must be symmetric"
        yield (
            _is_definite(self.kernel),
            "`kernel` must be positive definite; add a multiple of the identity",
        )


def _is_definite(kernel: Array | np.ndarray) -> Array | bool:
    if not isinstance(kernel, np.ndarray):
        return (jnp.diagonal(jnp.linalg.cholesky(kernel)) > 0).all()
    try:
        return bool(np.isfinite(np.linalg.cholesky(kernel.astype(float))).all())
    except np.linalg.LinAlgError:
        return False
