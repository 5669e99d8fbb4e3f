"""A Flax NNX layer. It needs the `nnx` extra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._core.checks import Values, as_floats, check_positive
from ._core.mirrors import Euclidean, Mirror
from ._functions.base import Multiple, SetFunction
from ._functions.cardinality import Simplex, TruncatedPermutahedron
from ._functions.coverage import Coverage, FacilityLocation
from ._functions.cut import Cut
from ._functions.log_det import LogDet
from ._functions.matroids import Forests, LinearMatroid, PartitionMatroid
from ._functions.modular import ConcaveOverModular
from ._layers.rows import Rows
from ._projection.door import check_function, check_mirror, project
from ._solvers.base import Solver

try:
    from flax import nnx
except ImportError as error:
    raise ImportError(
        "`jaxproj.nnx` needs Flax: install jaxproj's `nnx` extra."
    ) from error

__all__ = ["Projection"]


class Projection(nnx.Module):
    """Projects scores onto B(f), where f can be learned and always stays valid.

    Capacities, weights and factors are learned through a softplus, `k` through a
    sigmoid, and a kernel through its Cholesky factor. The arrays of an `Oracle` or of
    your own class are learned as they are, so make any value of them valid.

    Args:
        f: The function to start from.
        mirror: The mirror map. Inputs are scores, as with `dual=True`.
        strength: Inputs are divided by this.
        learn_function: Whether the floating arrays of `f` are parameters.
        learn_strength: Whether `strength` is one.
        solver: As for `project`.
        axis: The axis of the elements.

    Examples:
        >>> layer = Projection(jp.Simplex(3, k=2))
        >>> print(layer(jnp.array([9.0, 0.0, 0.0])).round(3))
        [1.  0.5 0.5]
    """

    def __init__(
        self,
        f: SetFunction,
        *,
        mirror: Mirror = Euclidean(),
        strength: float = 1.0,
        learn_function: bool = True,
        learn_strength: bool = False,
        solver: Solver | None = None,
        axis: int = -1,
    ) -> None:
        check_function(f)
        check_mirror(mirror)
        check_positive("strength", strength)
        leaves, self.structure = jax.tree_util.tree_flatten_with_path(f)
        self.kinds = tuple(
            _kind(f, *leaf) if learn_function else None for leaf in leaves
        )
        self.arrays = nnx.List(
            nnx.Variable(leaf)
            if kind is None
            else nnx.Param(_KINDS[kind].free(leaf, f.n))
            for kind, (_, leaf) in zip(self.kinds, leaves, strict=True)
        )
        holder = nnx.Param if learn_strength else nnx.Variable
        self.log_strength = holder(jnp.log(as_floats("strength", strength, ())))
        self.n, self.axis = f.n, axis
        self.mirror, self.solver = nnx.static(mirror), nnx.static(solver)

    @property
    def f(self) -> SetFunction:
        """The set function as it now stands."""
        return self.structure.unflatten(
            array[...] if kind is None else _KINDS[kind].valid(array[...], self.n)
            for kind, array in zip(self.kinds, self.arrays, strict=True)
        )

    def __call__(self, scores: Values, *, where: Values | None = None) -> Array:
        """The projection of `scores`, of shape (..., n). `where` is as for `project`."""
        scores = as_floats("scores", scores)
        strength = jnp.exp(self.log_strength[...]).astype(scores.dtype)
        theta = Rows(scores, strength, None).scaled(scores)
        return project(
            theta,
            self.f,
            mirror=self.mirror,
            dual=True,
            solver=self.solver,
            axis=self.axis,
            where=where,
        )


class _Kind(NamedTuple):
    valid: Callable[[Array, int], Array]  # From any real array, given n.
    free: Callable[[Array, int], Array]  # Its inverse.


def _inverse_softplus(value: Array, n: int) -> Array:
    value = jnp.maximum(value, 1e-12)  # So that weight decay never meets −inf.
    return value + jnp.log(-jnp.expm1(-value))


def _kernel(factor: Array, n: int) -> Array:
    factor = jnp.tril(factor)
    gram = jnp.dot(factor, factor.T, precision="highest")
    # The ridge keeps the kernel definite after rounding too.
    ridge = 4 * jnp.finfo(gram.dtype).eps * n * gram.max() + jnp.finfo(gram.dtype).tiny
    return gram + ridge * jnp.eye(n, dtype=gram.dtype)


_KINDS = {
    "real": _Kind(lambda a, n: a, lambda a, n: jnp.asarray(a)),
    "non-negative": _Kind(lambda a, n: jax.nn.softplus(a), _inverse_softplus),
    "count": _Kind(
        lambda a, n: n * jax.nn.sigmoid(a),
        lambda a, n: jax.scipy.special.logit(jnp.clip(a / n, 1e-6, 1 - 1e-6)),
    ),
    "kernel": _Kind(_kernel, lambda a, n: jnp.linalg.cholesky(a)),
}

_FAMILIES = {
    "non-negative": (
        Cut,
        Coverage,
        FacilityLocation,
        ConcaveOverModular,
        PartitionMatroid,
        Multiple,
    ),
    "count": (Simplex, TruncatedPermutahedron, Forests),
    "kernel": (LogDet,),
    None: (LinearMatroid,),  # A rank has no gradient.
}


def _kind(f: SetFunction, path: Any, leaf: Any) -> str | None:
    """How the leaf at `path` is learned, which the function that holds it decides."""
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return None

    def is_inner(node: Any) -> bool:
        return node is not f and isinstance(node, SetFunction)

    for prefix, node in jax.tree.leaves_with_path(f, is_inner):
        if is_inner(node) and path[: len(prefix)] == prefix:
            return _kind(node, path[len(prefix) :], leaf)
    kinds = (kind for kind, types in _FAMILIES.items() if isinstance(f, types))
    return next(kinds, "real")
