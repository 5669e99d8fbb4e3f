"""The command line, the summary of seeds and the output folder, shared by the examples."""

import argparse
import pathlib

import matplotlib.figure
import numpy as np
from numpy.typing import ArrayLike


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="a few seconds' worth, for tests"
    )
    parser.add_argument(
        "--output", type=pathlib.Path, default="output", help="for pictures"
    )
    return parser.parse_args()


def spread(values: ArrayLike, digits: int) -> str:
    """The median of the values, and their range."""
    low, middle, high = np.quantile(np.asarray(values), [0, 0.5, 1])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def save(figure: matplotlib.figure.Figure, folder: pathlib.Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90, bbox_inches="tight")
    print(f"Saved {folder / name}.png")
