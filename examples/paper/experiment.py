"""Experiments 2 and 3: online mirror descent with each solver, on click-through losses."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import jaxproj as jp

jax.config.update("jax_enable_x64", True)
GAP = 1e-3
_STATED = functools.partial(jp.AdaptiveAFW, corrective=False, gap_tol=GAP)
SOLVERS = {
    "unoptimised": jp.AFW(gap_tol=GAP),
    "active sets": _STATED(infer=False, restrict=False, relax=False, round=False),
    "tight sets": _STATED(reuse=False),
    "A²FW as stated": _STATED(),
    "AdaptiveAFW()": jp.AdaptiveAFW(),
}
LEADER = "online Frank-Wolfe"
# For each a and method: iterations, time and regret, with unoptimised AFW at 1000.
Figures = dict[int, dict[str, tuple[float | str, float, float]]]


class Record(NamedTuple):
    steps: np.ndarray  # (T,) cumulative.
    regret: np.ndarray  # (T,) cumulative, against each round's best vertex.
    seconds: float
    fixed_regret: float  # Against the best fixed point.
    error: float  # The largest distance from the exact solver's points.


def click_losses(rng: np.random.Generator, n: int, rounds: int, a: int) -> np.ndarray:
    """Uniform rates, sorted like one of `a` permutations within 6 swaps of each other."""
    orders = np.tile(rng.permutation(n), (a, 1))
    for order in orders[1:]:
        for _ in range(3):
            pair = rng.choice(n, 2, replace=False)
            order[pair] = order[pair[::-1]]
    rates = np.take_along_axis(
        np.sort(rng.random((rounds, n))), orders[rng.integers(a, size=rounds)], 1
    )
    return n * rates / rates.sum(axis=1, keepdims=True)


def step_size(n: int, rounds: int) -> float:
    """The paper gives none. This is the one in its authors' program."""
    return (n**3 - n) / 6 / n * np.sqrt(2 / rounds)


def one_run(
    f: jp.SetFunction, losses: np.ndarray, seed: int, default: str, compiled: dict
) -> dict[str, Record]:
    rate, key = step_size(f.n, len(losses)), jax.random.key(seed)
    start = f.greedy(jax.random.normal(key, (f.n,)))
    best = np.asarray(jax.vmap(f.greedy)(-losses) * losses).sum(axis=1)

    def play(
        name: str,
        f: jp.SetFunction,
        losses: jax.Array,
        start: jax.Array,
        key: jax.Array,
    ) -> jp.online.Run:
        if name == LEADER:
            return jp.online.frank_wolfe(losses, f, key)
        return jp.online.mirror_descent(
            losses, f, rate, solver=SOLVERS.get(name), x0=start
        )

    runs, inputs = {}, (f, losses, start, key)
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(f))
    for name in [*SOLVERS, default, LEADER]:
        if (name, shapes) not in compiled:
            compiled[name, shapes] = (
                jax.jit(functools.partial(play, name)).lower(*inputs).compile()
            )
        began = time.perf_counter()
        runs[name] = (
            jax.block_until_ready(compiled[name, shapes](*inputs)),
            time.perf_counter() - began,
        )
        if not np.isfinite(runs[name][0].regret):
            raise RuntimeError(f"A projection failed with {name}.")
    exact = runs[default][0].points
    return {
        name: Record(
            np.cumsum(run.steps),
            np.cumsum(run.losses - best),
            seconds,
            float(run.regret),
            float(abs(run.points - exact).max()),
        )
        for name, (run, seconds) in runs.items()
    }


def report(
    a: int, runs: list[dict[str, Record]], paper: Figures, axes: np.ndarray
) -> None:
    def relative(name: str, measure: Callable[[Record], float]) -> np.ndarray:
        return np.array(
            [1000 * measure(run[name]) / measure(run["unoptimised"]) for run in runs]
        )

    print(f"\na = {a}; the paper's figures are in brackets\n")
    print(
        "| method | iterations | time | regret | regret, fixed point "
        "| steps a round | distance from exact |"
    )
    print("| --- " * 7 + "|")
    for row, name in enumerate(runs[0]):
        measures = (lambda r: r.steps[-1], lambda r: r.seconds, lambda r: r.regret[-1])
        theirs = (
            [f" ({value})" for value in paper[a][name]]
            if name in paper[a]
            else [""] * 3
        )
        cells = [
            f"{relative(name, m).mean():.4g}{t}"
            for m, t in zip(measures, theirs, strict=True)
        ]
        cells.append(f"{relative(name, lambda r: r.fixed_regret).mean():.4g}")
        cells.append(
            f"{np.mean([run[name].steps[-1] / len(run[name].steps) for run in runs]):.1f}"
        )
        cells.append(
            "-" if name == LEADER else f"{max(run[name].error for run in runs):.0e}"
        )
        print(f"| {name} | " + " | ".join(cells) + " |")

        for axis, field in zip(axes, ("steps", "regret"), strict=False):
            low, middle, high = np.percentile(
                [getattr(run[name], field) for run in runs], [25, 50, 75], axis=0
            )
            axis.semilogy(middle, color=f"C{row}", label=name)
            axis.fill_between(range(len(middle)), low, high, color=f"C{row}", alpha=0.2)
            axis.set(title=f"a = {a}: cumulative {field}", xlabel="round")
        low, middle, high = np.percentile(relative(name, measures[1]), [25, 50, 75])
        axes[2].barh(
            name,
            middle,
            xerr=[[middle - low], [high - middle]],
            color=f"C{row}",
            log=True,
        )
    axes[2].set(title=f"a = {a}: time, unoptimised = 1000")
    axes[2].invert_yaxis()


def main(
    name: str,
    draw_function: Callable[[np.random.Generator], jp.SetFunction],
    default: str,
    paper: Figures,
    options: argparse.Namespace,
) -> None:
    runs, rounds = (
        (20, 1000) if options.full else (1, 10) if options.small else (3, 200)
    )
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")
    compiled: dict = {}
    for a, row in zip((1, 6), axes, strict=True):
        records = []
        for seed in trange(runs, desc=f"a = {a}"):
            rng = np.random.default_rng(seed)
            f = draw_function(rng)
            records.append(
                one_run(f, click_losses(rng, f.n, rounds, a), seed, default, compiled)
            )
        report(a, records, paper, row)
    figure.suptitle(f"Online mirror descent, {name}: medians with the 25–75% band")
    figure.savefig(options.output / f"{name}.png", dpi=80)
