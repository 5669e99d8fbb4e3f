"""Experiments 2 and 3: online mirror descent with each solver, on click-through losses."""

import argparse
import functools
import time
from collections.abc import Callable

import jax
import matplotlib.pyplot as plt
import numpy as np
from causes import Causes, explain, measure
from report import BASELINE, LEADER, Figures, Record, plot, tabulate
from tqdm import trange

import jaxproj as jp

jax.config.update("jax_enable_x64", True)
GAP = 1e-3
_STATED = functools.partial(jp.AdaptiveAFW, corrective=False, gap_tol=GAP)
SOLVERS = {
    BASELINE: jp.AFW(gap_tol=GAP),
    "active sets": _STATED(infer=False, restrict=False, relax=False, round=False),
    "tight sets": _STATED(reuse=False),
    "A²FW as stated": _STATED(),
    "AdaptiveAFW()": jp.AdaptiveAFW(),
}
RESTARTED = "unoptimised, from x0"


def click_losses(rng: np.random.Generator, n: int, rounds: int, a: int) -> np.ndarray:
    """Uniform rates, sorted like one of `a` permutations within 6 swaps of each other."""
    orders = np.tile(rng.permutation(n), (a, 1))
    for order in orders[1:]:
        for _ in range(3):
            pair = rng.choice(n, 2, replace=False)
            order[pair] = order[pair[::-1]]
    rates = np.sort(rng.random((rounds, n)))
    rates = np.take_along_axis(rates, orders[rng.integers(a, size=rounds)], axis=1)
    return n * rates / rates.sum(axis=1, keepdims=True)


def step_size(n: int, rounds: int) -> float:
    """The paper gives none. This is the one in its authors' program."""
    return (n**3 - n) / 6 / n * np.sqrt(2 / rounds)


@functools.partial(jax.jit, static_argnums=0)
def play(
    method: str, f: jp.SetFunction, losses: jax.Array, key: jax.Array
) -> jp.online.Run:
    if method == LEADER:
        return jp.online.frank_wolfe(losses, f, key)
    rate, scores = step_size(f.n, len(losses)), jax.random.normal(key, (f.n,))
    if method == RESTARTED:
        return restart_each_round(losses, f, rate, scores)
    solver, x0 = SOLVERS.get(method), f.greedy(scores)
    return jp.online.mirror_descent(losses, f, rate, solver=solver, x0=x0)


def restart_each_round(
    losses: jax.Array, f: jp.SetFunction, rate: float, scores: jax.Array
) -> jp.online.Run:
    """The authors' baseline, which starts every projection from the run's first vertex."""
    solver = SOLVERS["active sets"]
    cold = jp.init_state(scores, f, solver=solver)
    # Scores this far away project to their greedy vertex, the only one left active.
    first = jp.solve(1e9 * scores, f, solver=solver, state=cold)

    def one_round(x: jax.Array, loss: jax.Array) -> tuple[jax.Array, tuple]:
        solution = jp.solve(x - rate * loss, f, solver=solver, state=first.state)
        return solution.x, (x, solution.steps, solution.status)

    final, (points, steps, status) = jax.lax.scan(one_round, first.x, losses)
    paid, total = (points * losses).sum(axis=1), losses.sum(axis=0)
    regret = paid.sum() - f.greedy(-total) @ total
    regret = jax.numpy.where((status == int(jp.Status.OK)).all(), regret, np.nan)
    return jp.online.Run(points, regret, steps, paid, status, final)


def hull_solves(method: str, steps: np.ndarray) -> int:
    """One before each round that reuses an active set, and one test in each step of T5."""
    solver = SOLVERS.get(method)
    if not isinstance(solver, jp.AdaptiveAFW):
        return 0
    if solver.corrective:  # Its steps are hull solves, and so is a round without any.
        return int(np.maximum(steps, 1).sum())
    return solver.reuse * (len(steps) - 1) + solver.relax * int(steps.sum())


def one_run(
    f: jp.SetFunction, losses: np.ndarray, seed: int, default: str
) -> tuple[dict[str, Record], Causes]:
    """Each method's record, and what explains them. `default` names `solver=None`."""
    runs, seconds, inputs = {}, {}, (f, losses, jax.random.key(seed))
    for method in [*SOLVERS, RESTARTED, default, LEADER]:
        compiled = play.lower(method, *inputs).compile()
        began = time.process_time()
        runs[method] = jax.block_until_ready(compiled(*inputs))
        seconds[method] = time.process_time() - began
        if not np.isfinite(runs[method].regret):
            raise RuntimeError(f"A projection failed with {method}.")
    exact = np.asarray(runs[default].points)
    best = np.asarray(jax.vmap(f.greedy)(-losses) * losses).sum(axis=1)
    records = {
        method: Record(
            steps=np.cumsum(run.steps),
            hull_solves=hull_solves(method, np.asarray(run.steps)),
            regret=np.cumsum(run.losses - best),
            seconds=seconds[method],
            fixed_regret=float(run.regret),
            error=float(abs(run.points - exact).max()),
        )
        for method, run in runs.items()
    }
    points = exact - step_size(f.n, len(losses)) * losses
    return records, measure(f, points, SOLVERS["A²FW as stated"])


def main(
    name: str,
    draw_function: Callable[[np.random.Generator], jp.SetFunction],
    default: str,
    paper: dict[int, Figures],
    options: argparse.Namespace,
) -> None:
    count, rounds = (
        (20, 1000) if options.full else (1, 10) if options.small else (3, 200)
    )
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")
    for a, row in zip((1, 6), axes, strict=True):
        results = []
        for seed in trange(options.runs or count, desc=f"a = {a}"):
            rng = np.random.default_rng(seed)
            f = draw_function(rng)
            results.append(one_run(f, click_losses(rng, f.n, rounds, a), seed, default))
        runs, causes = zip(*results, strict=True)
        print(f"\na = {a}; the paper's figures are in brackets\n")
        tabulate(runs, paper[a])
        explain(causes)
        plot(runs, row, f"a = {a}")
    figure.suptitle(f"Online mirror descent, {name}: medians with the 25–75% band")
    figure.savefig(options.output / f"{name}.png", dpi=80)
