"""The command line and the output folder, shared by the examples."""

import argparse
import pathlib

import matplotlib.figure


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="a few seconds' worth, for tests"
    )
    parser.add_argument(
        "--output", type=pathlib.Path, default="output", help="for pictures"
    )
    return parser.parse_args()


def save(figure: matplotlib.figure.Figure, folder: pathlib.Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"Saved {folder / name}.png")
