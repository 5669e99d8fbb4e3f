"""Experiment 2: online mirror descent on the permutahedron of 100 elements."""

from command import arguments
from experiment import main
from report import LEADER

import jaxproj as jp

PAPER = {
    1: {
        "active sets": (384, 1034, 1000),
        "tight sets": (795, 25.6, 1019),
        "A²FW as stated": (178, 5.9, 1012),
        "PAV": ("-", 0.077, 1000),
        LEADER: ("-", 0.065, 1355914),
    },
    6: {
        "active sets": (979, 945, 1000),
        "tight sets": (50, 1.0, 1000),
        "A²FW as stated": (36, 0.57, 1000),
        "PAV": ("-", 0.0037, 1000),
        LEADER: ("-", 0.003, 18340),
    },
}

options = arguments(__doc__)
f = jp.Permutahedron(10 if options.small else 100)
main("permutahedron", lambda rng: f, "PAV", PAPER, options)
