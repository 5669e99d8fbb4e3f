"""Experiment 3: online mirror descent on the coverage of a random bipartite graph."""

from command import arguments
from experiment import main
from report import LEADER

import jaxproj as jp

PAPER = {
    1: {
        "active sets": (139, 953, 1000),
        "tight sets": (938, 363, 856),
        "A²FW as stated": (103, 32, 855),
        LEADER: ("-", 5.6, 27950),
    },
    6: {
        "active sets": (767, 853, 1000),
        "tight sets": (396, 202, 949),
        "A²FW as stated": (206, 109, 950),
        LEADER: ("-", 0.6, 12380),
    },
}

options = arguments(__doc__)
n = 10 if options.small else 50
main(
    "coverage",
    lambda rng: jp.Coverage(rng.random((n, n)) < 0.2),
    "Flow",
    PAPER,
    options,
)
