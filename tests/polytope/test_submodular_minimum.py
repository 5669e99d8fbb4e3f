import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.slow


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
        rng = np.random.default_rng(seed)
        graph = nx.gnm_random_graph(200, 700, seed, True)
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


def test_frank_wolfe_stops_once_the_signs_are_sure():
    rng, cut = np.random.default_rng(0), zoo.Hidden(jp.Cut(144, zoo.grid(12)))
    functions = [cut + jp.Modular(rng.normal(size=144) + 0.5) for _ in range(4)]
    signs = sum(jp.minimize_submodular(f).steps for f in functions)
    assert signs < sum(jp.solve(np.zeros(144), f).steps for f in functions) / 2


@pytest.mark.parametrize("directed", [False, True])
def test_seeds_give_networkxs_minimum_cut(directed):
    graph = nx.gnm_random_graph(40, 160, seed=0, directed=directed)
    nodes = np.arange(40)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        capacities = np.where(
            rng.random(160) < 0.03, np.inf, 10 ** rng.uniform(-2, 2, 160)
        )
        nx.set_edge_attributes(
            graph, dict(zip(graph.edges, capacities, strict=True)), "capacity"
        )
        source, sink = rng.choice(40, 2, replace=False).tolist()
        value = nx.minimum_cut_value(graph, source, sink)
        result = jp.minimize_submodular(
            jp.Cut.from_networkx(graph), include=nodes == source, exclude=nodes == sink
        )
        assert result.status == jp.Status.OK
        assert result.value == pytest.approx(value) and result.gap <= 1e-8 * value


def test_seeds_serve_any_function_and_must_not_overlap():
    family = zoo.FAMILIES["coverage"]
    costs = np.array([-0.5, 9, -0.9, -0.2, -9, -0.1, 0.3])
    f = zoo.Hidden(family.f) + jp.Modular(costs)
    nodes = np.arange(7)
    masks = reference.subsets(7)
    result = jp.minimize_submodular(f, include=nodes == 1, exclude=nodes == 4)
    assert result.value == pytest.approx(
        (family.table() + masks @ costs)[masks[:, 1] & ~masks[:, 4]].min()
    )
    with pytest.raises(ValueError, match="both hold element 1"):
        jp.minimize_submodular(f, include=nodes == 1, exclude=nodes < 2)
