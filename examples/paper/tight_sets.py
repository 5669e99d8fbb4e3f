"""Experiment 1: how many tight sets recur between nearby points, and can be inferred."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from command import arguments
from tqdm import trange

import jaxproj as jp

jax.config.update("jax_enable_x64", True)
N = 100
PAPER = {
    "seen before": "plotted: a large share",
    "inferred, paper's rule": "plotted: most of those seen",
    "inferred, our rule": "-",
}


def one_run(rng: np.random.Generator, points: int) -> np.ndarray:
    """(3, points) the cumulative shares, inferring from the nearest earlier point."""
    centre = rng.normal(100, 100, N)
    y = np.vstack([centre, centre + rng.normal(0, 1 / 50, (points, N))])
    solution = jp.solve(y, jp.Permutahedron(N))
    order = np.asarray(solution.face.order)
    gaps = -np.diff(np.take_along_axis(y - np.asarray(solution.x), order, axis=1))
    heads = np.take_along_axis(np.asarray(solution.face.head), order, axis=1)
    tight = np.diff(heads) > 0
    # A set's name is the sum of its elements' random numbers.
    names = rng.integers(2**55, size=N)[order].cumsum(axis=1)[:, :-1]

    seen, counts = set(names[0, tight[0]].tolist()), []
    for i in range(1, points + 1):
        nearest = np.linalg.norm(y[:i] - y[i], axis=1).argmin()
        change, chain = y[i] - y[nearest], set(names[i, tight[i]].tolist())
        bounds = 4 * np.linalg.norm(change), np.ptp(change)
        inferred = [
            set(names[nearest, gaps[nearest] > bound].tolist()) for bound in bounds
        ]
        if not all(sets <= chain for sets in inferred):
            raise AssertionError("A set was inferred that is not tight.")
        counts.append([len(chain & seen), *map(len, inferred), len(chain)])
        seen |= chain
    totals = np.cumsum(counts, axis=0).T
    return totals[:3] / totals[3]


options = arguments(__doc__)
runs, points = (500, 500) if options.full else (2, 20) if options.small else (30, 500)
shares = np.array(
    [
        one_run(np.random.default_rng(run), points)
        for run in trange(options.runs or runs)
    ]
)

figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
print("| tight sets | share | 15–85% | paper |\n| --- | --- | --- | --- |")
for (name, paper), share in zip(PAPER.items(), shares.swapaxes(0, 1), strict=True):
    low, high = np.percentile(share, [15, 85], axis=0)
    axis.plot(range(1, points + 1), share.mean(axis=0), label=name)
    axis.fill_between(range(1, points + 1), low, high, alpha=0.2)
    print(
        f"| {name} | {share[:, -1].mean():.1%} | {low[-1]:.1%} to {high[-1]:.1%} | {paper} |"
    )
axis.set(xlabel="points projected", ylabel="share of tight sets, with the 15–85% band")
axis.legend(loc="center right")
figure.savefig(options.output / "tight_sets.png", dpi=90)
