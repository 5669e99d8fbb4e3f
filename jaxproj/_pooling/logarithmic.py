"""The KL fit when the vertex is given as logarithms, whose exponentials may overflow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._xla.batching import by_platform
from . import FEW_CHUNKS
from .halves import Stretches, merge_halves
from .search import Level, Trial, in_roundings
from .stack import LogPool, merge_runs


def log_runs(theta: Array, log_vertex: Array, forced: Array) -> Array:
    """For each position, the first position of its run."""

    def serial(theta: Array, log_vertex: Array, forced: Array) -> Array:
        return merge_runs(LogPool)(theta, log_vertex, None, forced, None)[1]

    def parallel(theta: Array, log_vertex: Array, forced: Array) -> Array:
        return merge_halves(_LogMasses(theta, log_vertex), forced, FEW_CHUNKS).first

    return by_platform(theta, log_vertex, forced, serial=serial, parallel=parallel)


class _LogMasses(NamedTuple):
    """As `Masses`, with log x = θ − γ."""

    theta: Array
    log_vertex: Array
    lean = 0.0  # The earlier half has far more mass, so its level moves the least.

    def alone(self) -> Level:
        return Level.of(self.theta, -self.log_vertex)

    def trial(self, level: Level, active: Array, stretches: Stretches) -> Trial:
        lowest = jnp.finfo(self.theta.dtype).min
        logs = (level.below(self.theta), self.log_vertex)
        tops = [stretches.max(jnp.where(active, log, lowest / 2)) for log in logs]
        shares = (
            jnp.exp(jnp.where(active, log - top[None], lowest))
            for log, top in zip(logs, tops, strict=True)
        )
        has, needs = (jnp.maximum(total, 1) for total in stretches.sums(*shares))
        surplus = (tops[0] - tops[1]) + jnp.log(has / needs)
        return Trial(
            surplus, jnp.ones_like(has), in_roundings(surplus, 2 + abs(tops[1]))
        )

    def overflows(self, active: Array, stretches: Stretches, side: int) -> bool:
        return False
