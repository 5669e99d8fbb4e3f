"""Pooling: on each run, x = to_primal(θ − γ) with the γ that gives the run its mass."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.mirrors import KL, Euclidean, Mirror
from .._xla.control import while_loop
from .._xla.indexing import take
from .._xla.runs import Runs, Wide


def pool(
    theta: Array,
    vertex: Array,
    runs: Runs,
    mirror: Mirror,
    weights: Array | None = None,
) -> Array:
    """The pooled point, by position. Each run keeps the sum of its `vertex`.

    A run whose mean is outside the mirror's domain gets that mean everywhere.
    """
    if type(mirror) is Euclidean:
        weights = jnp.ones_like(theta) if weights is None else weights
        return _pool_means(theta, vertex, runs, weights)
    if type(mirror) is KL:
        share = jnp.exp(theta - runs.max(theta))
        total, mass = runs.sums(share, vertex)
        return share / total * mass
    return _pool_by_newton(theta, vertex, runs, mirror)


def _pool_means(theta: Array, vertex: Array, runs: Runs, weights: Array) -> Array:
    # Taken from an element of the run, so that a singleton gets its weight exactly.
    centred = weights * (theta - take(theta, runs.first))
    total, mass, weight = runs.sums(centred, vertex, weights)
    return (centred - weights * (total / weight)) + weights * (mass / weight)


def _pool_by_newton(theta: Array, vertex: Array, runs: Runs, mirror: Mirror) -> Array:
    mean = runs.sums(vertex)[0] / runs.size.astype(theta.dtype)
    inside, safe_mean = mirror._interior(mean)
    trivial = ~inside | (runs.size == 1)
    top, bottom = runs.max(theta), -runs.max(-theta)

    # θ − γ cancels when θ is large. So solve once to find the element nearest to γ,
    # and again with θ measured from that element.
    def solve(stage: _Stage) -> _Stage:
        centred = theta - stage.anchor
        level = _Level(
            centred, top - stage.anchor, bottom - stage.anchor, safe_mean, runs
        )
        shift, x = _find_shift(level, vertex, mirror, stage.guess, trivial)
        nearest = runs.argmax(Wide(-abs(centred + shift), jnp.zeros_like(x)))
        guess = take(centred, nearest) + shift
        return _Stage(stage.number + 1, take(theta, nearest), guess, x)

    guess = mirror.to_dual(safe_mean) - (top / 2 + bottom / 2)
    start = _Stage(jnp.int32(0), jnp.zeros_like(theta), guess, theta)
    end = while_loop(lambda stage: stage.number < 2, solve, start)
    return jnp.where(trivial, mean, end.x)


class _Stage(NamedTuple):
    number: Array
    anchor: Array  # From which θ is measured.
    guess: Array  # Of −γ, measured likewise.
    x: Array


class _Level(NamedTuple):
    theta: Array
    top: Array  # The run's largest θ.
    bottom: Array
    mean: Array  # The mean that x must have.
    runs: Runs


class _Search(NamedTuple):
    shift: Array  # −γ
    low: Array
    high: Array
    stride: Array  # The longest Newton move to trust: moves must shrink.
    x: Array
    done: Array
    trips: Array


def _find_shift(
    level: _Level, vertex: Array, mirror: Mirror, guess: Array, trivial: Array
) -> tuple[Array, Array]:
    """Newton's method on every run, kept in a bracket by bisection."""
    theta, top, bottom, mean, runs = level
    info, size = jnp.finfo(theta.dtype), runs.size.astype(theta.dtype)
    target = mirror.to_dual(mean)
    floor, ceiling = mirror.domain
    # No element can hold more than what the others leave. This keeps us off poles.
    most = mean + (size - 1) * (mean - floor) if math.isfinite(floor) else math.inf
    cap = mirror.to_dual(jnp.minimum(jnp.full_like(mean, ceiling), most))
    cap = jnp.where(jnp.isnan(cap), jnp.inf, cap)
    base = mirror.to_dual(jnp.full_like(mean, floor))

    def step(at: _Search) -> _Search:
        dual = jnp.fmax(jnp.minimum(theta + at.shift, cap), base)
        x = jnp.clip(mirror.to_primal(dual), floor, ceiling)
        rate = mirror.sensitivity(x)
        rounding = jnp.where(rate > 0, abs(x) + rate * abs(dual), 0)
        excess, slope, noise = runs.sums(x - vertex, rate, rounding)

        # Far away, Newton on to_dual(mean x) is the nearer to linear: for equal θ it
        # is exact.
        actual = mean + excess / size
        far = (mirror.to_dual(actual) - target) * mirror.sensitivity(actual) * size
        move = jnp.where(abs(actual - mean) > abs(mean) / 100, far, excess) / slope
        low = jnp.where(excess < 0, at.shift, at.low)
        high = jnp.where(excess > 0, at.shift, at.high)
        newton = at.shift - move
        trusted = (newton >= low) & (newton <= high) & (abs(move) < at.stride)
        shift = jnp.where(trusted, newton, _midpoint(low, high))

        settled = abs(excess) <= 4 * info.eps * (noise + abs(mean))
        done = at.done | settled | (shift == at.shift)
        polished = x - excess * jnp.where(slope > 0, rate / slope, 0)
        return _Search(
            shift=jnp.where(done, at.shift, shift),
            low=low,
            high=high,
            stride=jnp.where(trusted, abs(move), jnp.inf) * 0.75,
            x=jnp.clip(polished, floor, ceiling),
            done=done,
            trips=at.trips + 1,
        )

    low, high = target - top, jnp.minimum(target - bottom, cap - top)
    far_away = jnp.full_like(theta, jnp.inf)
    shift = jnp.clip(guess, low, high)
    start = _Search(shift, low, high, far_away, theta, trivial, jnp.int32(0))
    # Bisection alone pins a float down in about as many trips as it has bits.
    end = while_loop(lambda s: ~s.done.all() & (s.trips < 4 * info.bits), step, start)
    return end.shift, end.x


def _midpoint(low: Array, high: Array) -> Array:
    """Halves a narrow bracket, and the logarithm of a wide one."""
    middle = low / 2 + high / 2
    wide = high - low > 1 + abs(middle)
    return jnp.where(wide, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2), middle)
