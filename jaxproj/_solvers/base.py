"""What every solver takes and gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.face import Blocks, Face
from .._core.mirrors import Euclidean, Mirror
from .._core.pytree import Pytree
from .._core.verdict import default_tolerance
from .._functions.base import SetFunction
from .._pooling.search import Level, furthest
from .._xla.indexing import mean_by


class Row(NamedTuple):
    """One projection problem."""

    theta: Array  # (n,) finite.
    f: SetFunction
    mirror: Mirror
    mask: Array | None  # (n,) the elements that take part.
    skip: Array  # The answer will be thrown away, so do not iterate.
    size: Array  # The largest |y|, by which errors are judged.
    weights: Array | None = None  # (n,) at most 1.
    ahead: Array | None = None  # (n,) masked elements that come before all others.
    open_above: bool = False  # It does no harm if x is above the mirror's domain.

    @property
    def is_euclidean(self) -> bool:
        return type(self.mirror) is Euclidean and self.weights is None

    @property
    def present(self) -> Array:
        return jnp.ones(len(self.theta), bool) if self.mask is None else self.mask

    def scores(self) -> tuple[Array, Array | None]:
        """Scores a and inverse weights c, with which x = to_primal(c (a − γ)) on a block."""
        if self.weights is None:
            return self.theta, None
        return self.weights * self.theta, 1 / self.weights

    def level_at(self, x: Array | float) -> Level:
        """The level at which each element holds x. It is the furthest where ∇φ is infinite."""
        (scores, rates), far = self.scores(), furthest(self.theta)
        dual = self.mirror._lift(jnp.asarray(x, scores.dtype))
        dual = dual if rates is None else dual / rates
        return Level.of(scores, -jnp.clip(dual, -far, far))

    def point_at(self, level: Level) -> Array:
        """What each element holds at its level, if no bound stops it."""
        scores, rates = self.scores()
        return self.mirror._lower(level.below(scores) * (1 if rates is None else rates))

    def chain(self) -> Array:
        """The mask as tight sets, labelled like `Face.head`.

        Restricting f to a set is making that set tight. The rest then need no work.
        """
        n, mask = len(self.theta), self.mask
        if mask is None:
            return jnp.zeros(n, jnp.int32)
        ahead = jnp.zeros(n, bool) if self.ahead is None else self.ahead
        earlier, later = (
            jnp.cumsum(m, dtype=jnp.int32) for m in (ahead, ~mask & ~ahead)
        )
        return jnp.where(mask, earlier[-1], jnp.where(ahead, earlier - 1, n - later))


class Outcome(NamedTuple):
    """A solver's answer. `x` is arbitrary on masked elements."""

    x: Array
    face: Callable[[], Face]  # It may cost a sort, which most callers can do without.
    blocks: Blocks
    # `f._masses` on this face, for any f, by the quickest way that the solver knows.
    masses: Callable[[SetFunction], Any]
    gap: Array
    steps: Array
    fault: Array
    state: Any
    # By element, the γ of its block: x = to_primal(θ − γ / weights).
    level: Level


class Solver(Pytree):
    """A method of finding the optimal face."""

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> Any:
        """The state of a cold start. Raises if this solver cannot take `f`."""
        raise NotImplementedError

    def _solve(self, row: Row, state: Any) -> Outcome:
        raise NotImplementedError

    def _solve_cold(self, row: Row, state: Any) -> Outcome:
        """Solves from a cold start, and hands on `state` unread."""
        cold = self._initial_state(row.f, row.mirror, row.theta.dtype)
        return self._solve(row, cold)._replace(state=state)

    def _on_faces(self, f: SetFunction) -> "Solver | None":
        """This method as a `EuclideanSolver` for `f`, if it has that form."""
        return None


def misses_domain(
    row: Row, x: Array, blocks: Array, scale: Any = 0.0, margin: Any = 0.0
) -> Array:
    """Whether a point that is pooled on these `blocks` shows that B(f) misses the domain.

    A closed domain allows for the rounding of numbers of this `scale`. An open one is judged
    by each block's mean, since an element may reach its end by underflow. A mean within
    `margin` of that end lies on it.
    """
    if row.mirror.closed:
        outside = row.mirror._outside(x, default_tolerance(x.dtype) * scale)
    else:
        low, high = (mean_by(x, blocks) + side * margin for side in (-1, 1))
        outside = row.mirror._outside(low) | row.mirror._outside(high)
    if row.open_above:
        outside &= x < row.mirror.domain[1]
    return (outside if row.mask is None else outside & row.mask).any()
