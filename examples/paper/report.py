"""The table and the plots of the online experiments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

BASELINE = "unoptimised"
LEADER = "online Frank-Wolfe"
# For each method: the paper's iterations, time and regret, with the baseline at 1000.
Figures = dict[str, tuple[float | str, float, float]]


class Record(NamedTuple):
    """One method in one run."""

    steps: np.ndarray  # (T,) cumulative.
    hull_solves: int
    regret: np.ndarray  # (T,) cumulative, against each round's best vertex.
    seconds: float
    fixed_regret: float  # Against the best fixed point.
    error: float  # The largest distance from the exact solver's points.


Runs = Sequence[dict[str, Record]]

MEASURES: dict[str, Callable[[Record], float]] = {
    "iterations": lambda record: record.steps[-1],
    "time": lambda record: record.seconds,
    "regret": lambda record: record.regret[-1],
    "regret, fixed point": lambda record: record.fixed_regret,
}


def relative(runs: Runs, method: str, measure: str) -> np.ndarray:
    """A measure in each run, with the baseline at 1000."""
    of = MEASURES[measure]
    return np.array([1000 * of(run[method]) / of(run[BASELINE]) for run in runs])


def tabulate(runs: Runs, paper: Figures) -> None:
    columns = [
        "method",
        *MEASURES,
        "steps a round",
        "hull solves a round",
        "distance from exact",
    ]
    rows = [columns, ["---"] * len(columns)]
    for method in runs[0]:
        means = [relative(runs, method, measure).mean() for measure in MEASURES]
        cells = [f"{mean:.0f}" if mean >= 100 else f"{mean:.3g}" for mean in means]
        for column, theirs in enumerate(paper.get(method, ())):
            cells[column] += f" ({theirs})"
        records = [run[method] for run in runs]
        steps = np.mean([record.steps[-1] / len(record.steps) for record in records])
        hulls = np.mean([record.hull_solves / len(record.steps) for record in records])
        error = max(record.error for record in records)
        distance = "-" if method == LEADER else f"{error:.0e}"
        rows.append([method, *cells, f"{steps:.3g}", f"{hulls:.3g}", distance])
    for row in rows:
        print("| " + " | ".join(row) + " |")


def plot(runs: Runs, axes: np.ndarray, title: str) -> None:
    """Steps, regret and time on three axes. The bars' labels serve as the legend."""
    quartiles = [25, 50, 75]
    for number, method in enumerate(runs[0]):
        colour = f"C{number}"
        for axis, field in zip(axes[:2], ("steps", "regret"), strict=True):
            curves = [getattr(run[method], field) for run in runs]
            low, middle, high = np.percentile(curves, quartiles, axis=0)
            axis.semilogy(middle, color=colour)
            axis.fill_between(range(len(middle)), low, high, color=colour, alpha=0.2)
            axis.set(title=f"{title}: cumulative {field}", xlabel="round")
        low, middle, high = np.percentile(relative(runs, method, "time"), quartiles)
        band = [[middle - low], [high - middle]]
        axes[2].barh(method, middle, xerr=band, color=colour, log=True)
    axes[2].set(title=f"{title}: time, {BASELINE} = 1000")
    axes[2].invert_yaxis()
