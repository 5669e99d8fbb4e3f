"""Timing shared by the benchmark scripts."""

import functools
import platform
import sys
import time

import jax
import numpy as np


def race(*calls, seconds=0.6):
    """The median milliseconds of each call.

    They take turns in short heats, so that all meet the same noise.
    """
    times = [[] for _ in calls]
    for call in calls:
        jax.block_until_ready(call())
    for _ in range(3):
        for call, record in zip(calls, times, strict=True):
            deadline = time.perf_counter() + seconds / 3
            while (start := time.perf_counter()) < deadline:
                jax.block_until_ready(call())
                record.append(time.perf_counter() - start)
    return [1e3 * float(np.median(record)) for record in times]


def memory(fn, *args):
    """The bytes that XLA reserves for one call: arguments, results and scratch."""
    used = jax.jit(fn).lower(*args).compile().memory_analysis()
    return (
        used.argument_size_in_bytes
        + used.output_size_in_bytes
        + used.temp_size_in_bytes
    )


def header(title, *columns):
    print(f"\n{title} (jax {jax.__version__}, Python {platform.python_version()})\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    def show(cell):
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"

    print("| " + " | ".join(map(show, cells)) + " |", flush=True)


def verdict(ratio, target, *, at_most=False):
    """A ratio, marked if it misses its target."""
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.{2 if ratio < 10 else 1}f}×" + ("" if met else " (missed)")


def normal(shape, scale=1.0, seed=0):
    return (np.random.default_rng(seed).normal(size=shape) * scale).astype(np.float32)


def forward(fn, *args):
    """A call of `fn(*args)`, compiled, on arrays that are on the device already."""
    return functools.partial(jax.jit(fn), *jax.device_put(args))


def both_ways(fn, y):
    """As `forward`, with the backward pass."""

    def run(y, cotangent):
        value, pull_back = jax.vjp(fn, y)
        return value, pull_back(cotangent)[0]

    return forward(run, y, normal(y.shape, seed=1).astype(y.dtype))


def both_ways_in_torch(fn, y):
    import torch

    y, cotangent = torch.tensor(y, requires_grad=True), normal(y.shape, seed=1)
    cotangent = torch.tensor(cotangent)

    def run():
        value = fn(y)
        return value.detach().numpy(), torch.autograd.grad(value, y, cotangent)[
            0
        ].numpy()

    return run


def run_sections(*sections):
    """Runs the sections that the command names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
