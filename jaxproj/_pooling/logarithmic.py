"""The KL fit when the vertex is given as logarithms, whose exponentials may overflow."""

import jax.numpy as jnp
from jax import Array

from .._xla.batching import by_platform
from .._xla.control import while_loop
from .._xla.indexing import iota, take
from .._xla.runs import Runs, first_positions, scan_runs
from .stack import LogPool, merge_runs


def log_runs(theta: Array, log_vertex: Array, forced: Array) -> Array:
    """For each position, the first position of its run."""

    def serial(theta: Array, log_vertex: Array, forced: Array) -> Array:
        return merge_runs(LogPool)(theta, log_vertex, iota(len(theta)), forced, None)[1]

    return by_platform(
        theta, log_vertex, forced, serial=serial, parallel=_merge_in_rounds
    )


def _merge_in_rounds(theta: Array, log_vertex: Array, forced: Array) -> Array:
    # Splitting would need sums that underflow. Merging may take up to n rounds.
    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, last = carry[0], Runs.of(carry[0]).last
        total = take(scan_runs(jnp.logaddexp, theta, starts), last)
        mass = take(scan_runs(jnp.logaddexp, log_vertex, starts), last)
        rises = total - jnp.roll(total, 1) > mass - jnp.roll(mass, 1)
        merges = starts & ~forced & rises
        return starts & ~merges, merges.any()

    start = (jnp.ones_like(forced), jnp.array(True))
    return first_positions(while_loop(lambda carry: carry[1], step, start)[0])
