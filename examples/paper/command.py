"""The command line of the paper's experiments."""

import argparse
import pathlib


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--full", action="store_true", help="the paper's sizes")
    size.add_argument("--small", action="store_true", help="tiny sizes, for tests")
    parser.add_argument(
        "--output", type=pathlib.Path, default="output", help="for plots"
    )
    parser.add_argument("--runs", type=int, help="how many runs to average")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options
