"""The functions that docs/recipes.md defines, against other libraries' answers."""

import ast
import pathlib
import re

import cvxpy as cp
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")

PAGE = pathlib.Path(__file__).parent.parent / "docs/recipes.md"


def recipe(name):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL))
    (node,) = (n for n in ast.parse(code).body if getattr(n, "name", None) == name)
    scope = {"jnp": jnp, "jp": jp, "nx": nx}
    exec(ast.unparse(node), scope)
    return scope[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "graph",
    [
        nx.karate_club_graph(),
        pytest.param(nx.les_miserables_graph(), marks=pytest.mark.slow),
        pytest.param(
            nx.disjoint_union_all([nx.complete_graph(k) for k in (4, 1, 3, 4)]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["karate", "miserables", "tied"],
)
def test_the_last_block_is_a_densest_subgraph_and_the_others_decompose_the_rest(graph):
    shares, nodes = recipe("densities")(graph), list(graph)
    assert shares.status == jp.Status.OK
    density, _ = nx.approximation.densest_subgraph(graph, 200, method="fista")
    blocks = shares.face.blocks()[::-1]
    densest = graph.subgraph(nodes[i] for i in blocks[0])
    assert_allclose(densest.number_of_edges() / len(densest), density)

    # Each block's share is the number of edges per node that it adds to the denser ones.
    taken, edges = [], 0
    for block in blocks:
        taken += [nodes[i] for i in block]
        added = graph.subgraph(taken).number_of_edges() - edges
        assert_allclose(np.asarray(shares.x)[block], added / len(block), atol=1e-5)
        edges += added
    assert np.diff([shares.x[block[0]] for block in blocks]).max() < 1e-5


def solve(objective, limits=()):
    problem = cp.Problem(cp.Minimize(objective), list(limits))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)


def test_the_fused_lasso_is_cvxpys():
    y, x = np.random.default_rng(0).normal(size=30), cp.Variable(30)
    penalty = 0.2 * cp.norm1(x) + 0.4 * cp.tv(x)
    solve(cp.sum_squares(x - y) / 2 + penalty)
    assert_allclose(recipe("fused_lasso")(y, 0.2, 0.4), x.value, atol=1e-4)


def test_the_priced_budget_is_cvxpys():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    y, prices = rng.normal(size=30), 10 ** rng.uniform(-1, 1, 30)
    limits = [x >= -0.5, x <= 1, prices @ x == 20]
    solve(cp.sum_squares(x - y), limits)
    assert_allclose(recipe("within_budget")(y, -0.5, 1, prices, 20), x.value, atol=1e-4)


def test_the_manuals_terminal_edges_take_unsigned_images():
    page = PAGE.with_name("migrating.md").read_text()
    (code,) = re.findall(r"`f = (cut \+ .*?)`", page)
    source = np.uint8([[250, 240], [10, 0]])
    scope = {"jp": jp, "cut": jp.Cut.grid((2, 2), 5.0), "source": source}
    f = eval(code, scope | {"sink": 255 - source})
    assert jp.minimize_submodular(f).maximal.tolist() == [True, True, False, False]
