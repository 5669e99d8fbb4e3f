"""Wrote the files in `0.1.0/`, with that version of jaxproj on jax 0.10.2.

They stand for what users have stored, so never write them again. To add the files of a
later version, run `python tests/stored/write.py FOLDER` with that version installed.
"""

import gzip
import operator
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.sparse
from flax import nnx

import jaxproj as jp
from jaxproj.nnx import Projection

N = 4
ORDER = np.array([2, 0, 3, 1])
Y = np.float32([[0.9, -0.4, 0.6, 0.1], [0.8, -0.3, 0.7, 0.2]])  # Two points in turn.
EDGES = [(0, 1), (1, 2), (2, 3), (0, 2)]
MATRIX = np.float32([[1, 0, 0.5], [0.2, 1, 0], [0, 0.7, 0.4], [1, 1, 0]])


def functions():
    cut = jp.Cut(N, EDGES, [0.1, 0.2, 0.3, 0.15])
    return {
        "simplex": jp.Simplex(N, 2),
        "permutahedron": jp.Permutahedron(N),
        "truncated": jp.TruncatedPermutahedron(N, 2),
        "cardinality": jp.Cardinality([3, 2, 0.5, 0]),
        "partition": jp.PartitionMatroid([0, 1, 0, 1], [1, 1.5]),
        "cut": cut,
        "directed": jp.Cut(N, EDGES, 0.2, directed=True),
        "path": jp.Cut(N, EDGES[:3], 0.2),
        "grid": jp.Cut(N, [(0, 1), (2, 3), (0, 2), (1, 3)], 0.2),
        "coverage": jp.Coverage(MATRIX > 0, [1, 2, 0.5]),
        "facility": jp.FacilityLocation(MATRIX),
        "sparse_facility": jp.FacilityLocation(scipy.sparse.csr_array(MATRIX)),
        "forests": jp.Forests(EDGES),
        "small_forests": jp.Forests(EDGES, 2),
        "linear": jp.LinearMatroid(MATRIX),
        "log_det": jp.LogDet(MATRIX @ MATRIX.T + np.eye(N)),
        "concave": jp.ConcaveOverModular(MATRIX, jax.lax.sqrt),
        "modular": jp.Modular(Y[0]),
        "oracle": jp.Oracle(operator.matmul, N, (jnp.asarray(Y[0]),)),
        "shifted": jp.Simplex(N, 2) + jp.Modular(Y[1] / 4),
        "sum": 0.5 * cut + jp.Coverage(MATRIX > 0) + jp.Modular(Y[0]),
        "rebuilt": jax.tree.map(jnp.copy, 2 * cut),  # As it comes out of `jit`.
    }


def routes(f):
    """For each layout of a solver's state, a function and a solver."""
    return {
        "direct": (f["simplex"], None),
        "shifted": (f["shifted"], None),
        "path": (f["path"], None),
        "flow": (f["sum"], None),
        "facility_flow": (f["sparse_facility"], jp.Flow()),
        "corrective": (f["log_det"], None),
        "away_steps": (f["coverage"], jp.AdaptiveAFW(corrective=False)),
        "baseline": (f["coverage"], jp.AFW(max_steps=500)),
    }


def optimiser(f):
    tree = {"direct": f["simplex"], "flow": f["sum"], "free": None}
    tree["corrective"] = f["log_det"]
    return optax.chain(optax.sgd(0.5, momentum=0.5), jp.optim.project_updates(tree))


def train(optimiser, params, state, y):
    updates, state = optimiser.update(dict.fromkeys(params, y), state, params)
    return optax.apply_updates(params, updates), state


def objects():
    """What is stored, and what this version computes next from it."""
    f = functions()
    solutions = {k: jp.solve(Y[0], g, solver=s) for k, (g, s) in routes(f).items()}
    params = dict.fromkeys(("direct", "flow", "corrective", "free"), jnp.zeros(N))
    training = train(optimiser(f), params, optimiser(f).init(params), Y[0])
    learner = jp.online.step(jp.online.init(f["sum"]), Y[0], f["sum"], 0.5)
    stored = {
        "functions": f,
        "mirrors": [jp.Euclidean(), jp.KL(), jp.ItakuraSaito(), jp.Logistic()],
        "solvers": [jp.PAV(), jp.Flow(tol=1e-3), jp.AdaptiveAFW(round=False), jp.AFW()],
        "routes": routes(f),
        "solutions": solutions,
        "status": jp.Status.INFEASIBLE,
        "training": training,
        "learner": learner,
        "run": jp.online.mirror_descent(Y, f["simplex"], 0.5),
        "minimum": jp.minimize_submodular(f["cut"] + jp.Modular(Y[0] - 0.3)),
        "decomposition": jp.decompose(solutions["direct"].x, f["simplex"]),
        "check": jp.check_submodular(f["cut"], jax.random.key(0)),
        "callables": {k: v for k in jp.__all__ if callable(v := getattr(jp, k))},
    }
    answers = {
        "vertices": {k: g.marginals(ORDER) for k, g in f.items()},
        "projections": {k: jp.project(Y[1], g) for k, g in f.items()},
        "routes": {k: jp.project(Y[1], g, solver=s) for k, (g, s) in routes(f).items()},
        "training": train(optimiser(f), *training, Y[1])[0],
        "learner": jp.online.step(learner, Y[1], f["sum"], 0.5).x,
    }
    return stored | {"answers": jax.device_get(answers)}


def main(folder):
    folder.mkdir()
    stored = objects()
    layer = Projection(stored["functions"]["sum"], strength=0.5, learn_strength=True)
    stored["answers"]["layer"] = np.asarray(layer(Y[1]))
    for name, value in {"objects": stored, "layer": layer}.items():
        data = gzip.compress(pickle.dumps(value), mtime=0)
        (folder / f"{name}.pickle.gz").write_bytes(data)
    checkpoint = {
        "states": {k: solution.state for k, solution in stored["solutions"].items()},
        "training": stored["training"],
        "learner": stored["learner"],
        "layer": nnx.state(layer),
    }
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "orbax", jax.device_get(checkpoint))
    (folder / "orbax/commit_success.txt").write_text("")  # It named the folder.


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
