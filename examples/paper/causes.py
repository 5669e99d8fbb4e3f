"""How often each of the paper's tools can act in the online experiments."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

import jaxproj as jp

Causes = dict[str, float]


@functools.partial(jax.jit, static_argnums=2)
def replay(f: jp.SetFunction, points: jax.Array, solver: jp.AdaptiveAFW) -> tuple:
    """Each round's steps, its error bound, and the chain that it has proved by its end."""

    def one_round(state: object, y: jax.Array) -> tuple:
        solution = jp.solve(y, f, solver=solver, state=state)
        chain = solution.state.inner.active.head
        return solution.state, (solution.steps, solution.gap, chain)

    start = jp.init_state(points[0], f, solver=solver)
    return jax.lax.scan(one_round, start, points)[1]


def measure(f: jp.SetFunction, points: np.ndarray, solver: jp.AdaptiveAFW) -> Causes:
    """`points` are those that exact mirror descent projects, one a round."""
    exact = jp.solve(points, f)
    gaps = np.diff(np.sort(points - np.asarray(exact.x)))
    tight, moves = gaps > 1e-9, np.diff(points, axis=0)
    steps, error, chains = map(np.asarray, replay(f, points, solver))

    def inferred(bounds: np.ndarray) -> float:
        return 100 * (gaps[:-1] > bounds[:, None]).sum() / tight[1:].sum()

    largest = [np.bincount(head).max() for head in np.asarray(exact.face.head)]
    proved = sum(len(set(chain)) - 1 for chain in chains.tolist())
    return {
        "elements in the largest block": np.mean(largest),
        "% of tight sets that T1 infers, by the paper's rule": inferred(
            4 * np.linalg.norm(moves, axis=1)
        ),
        "% of tight sets that T1 infers, by ours": inferred(np.ptp(moves, axis=1)),
        "% of tight sets proved when a round ends": 100 * proved / tight.sum(),
        "% of rounds that end exact": 100 * np.mean(error < 1e-6),
        "% of rounds that take one step": 100 * np.mean(steps == 1),
        "% of all steps that the first 50 rounds take": 100
        * steps[:50].sum()
        / steps.sum(),
    }


def explain(runs: Sequence[Causes]) -> None:
    print("\n| A²FW as stated | mean |\n| --- | --- |")
    for name in runs[0]:
        print(f"| {name} | {np.mean([run[name] for run in runs]):.3g} |")
