"""Timing shared by the benchmark scripts."""

import platform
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


def run_sections(sections, names):
    """Runs the named sections, or all of them."""
    for name in names or sections:
        sections[name]()
