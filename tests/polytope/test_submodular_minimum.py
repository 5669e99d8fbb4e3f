import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxproj as jp
from tests import reference, zoo


@pytest.mark.parametrize(
    "name",
    ["top_k", "partition", "modular", "coverage", "facility", "forests", "log_det"],
)
def test_the_extreme_minimisers_match_brute_force(name):
    family, masks = zoo.FAMILIES[name], reference.subsets(zoo.N)
    rng, table = np.random.default_rng(0), family.table()
    vertices = reference.vertices(table)
    # Taking off a vertex makes a whole chain of sets tie.
    for costs in [*-rng.choice(vertices, 4), *rng.integers(-2, 2, (8, zoo.N)) / 2]:
        values = table + masks @ costs
        best = masks[values < values.min() + 1e-12]
        result = jp.minimize_submodular(family.f + jp.Modular(costs))
        assert result.status == jp.Status.OK and result.gap < 1e-7
        assert result.value == pytest.approx(values.min())
        assert_array_equal(result.minimal, best.all(axis=0))
        assert_array_equal(result.maximal, best.any(axis=0))


@pytest.mark.parametrize(
    ("dtype", "solver"),
    [("float64", None), ("float32", None), ("float64", jp.AdaptiveAFW())],
)
def test_minimum_cuts_on_200_nodes_are_networkxs(dtype, solver):
    for seed in range(4):
        rng, graph = (
            np.random.default_rng(seed),
            nx.gnm_random_graph(200, 700, seed, True),
        )
        capacities, costs = rng.integers(0, 4, 700), rng.integers(-6, 7, 200)
        edges = np.array(graph.edges)
        nx.set_edge_attributes(
            graph, dict(zip(graph.edges, capacities, strict=True)), "capacity"
        )
        for node, cost in enumerate(costs):
            graph.add_edge(
                *((node, "t") if cost > 0 else ("s", node)), capacity=abs(cost)
            )
        value, (largest, _) = nx.minimum_cut(graph, "s", "t")
        smallest = nx.minimum_cut(graph.reverse(), "t", "s")[1][1]

        f = jp.Cut(200, edges, capacities.astype(dtype), directed=True) + jp.Modular(
            costs.astype(dtype)
        )
        result = jp.minimize_submodular(f, solver=solver)
        assert result.value == value + costs.clip(max=0).sum() and result.gap < 1e-2
        assert set(np.flatnonzero(result.minimal)) == smallest - {"s"}
        assert set(np.flatnonzero(result.maximal)) == largest - {"s"}


def test_it_stops_sooner_than_a_projection():
    rng = np.random.default_rng(0)
    f = jp.Cut(1024, zoo.grid(32)) + jp.Modular(rng.normal(size=1024) + 0.5)
    assert jp.minimize_submodular(f).steps < jp.solve(np.zeros(1024), f).steps / 2
