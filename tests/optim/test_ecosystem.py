"""States survive optax's conventions, Flax and Orbax."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxproj as jp
from jaxproj.optim import mirror_descent, projected

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")

SIMPLEX, CUT = jp.Simplex(3), jp.Cut(3, [(0, 1), (1, 2), (0, 2)], 0.2)
BOX = jp.BoundedSimplex(np.full(3, -0.4), 0.4, total=0)  # It has the cut's vertices.
# Both optimisers keep a solver's state alike, so only one pays to compile the cut's.
POLYTOPES = {"mirror_descent": CUT, "projected": BOX}
PARAMS = {"mix": jnp.full(3, 1 / 3), "bias": jnp.zeros(2)}
BUILDERS = {
    "mirror_descent": lambda f: mirror_descent(0.1, f),
    "projected": lambda f: projected(optax.adam(0.1), f),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


def through_orbax(tree, folder, target=None):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder, target)


@pytest.mark.parametrize(
    "build", [mirror_descent, lambda r, f: projected(optax.sgd(r), f)]
)
def test_extra_arguments_and_none_updates_pass_as_in_optax(build):
    optimiser = build(0.1, {"mix": SIMPLEX, "bias": None})
    state = optimiser.init(PARAMS)
    gradients = {"mix": None, "bias": jnp.ones(2)}
    updates, new = optimiser.update(gradients, state, PARAMS, value=1.0)
    assert updates["mix"] is None and new.dual["mix"] is state.dual["mix"]
    assert_allclose(updates["bias"], -0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f", [{"mix": CUT, "bias": None}, {"mix": CUT, "bias": jp.Simplex(2)}]
)
def test_tree_map_params_finds_the_copies_of_the_parameters(f, build):
    optimiser, names = build(f), {"mix": "m", "bias": "b"}
    named = optax.tree_map_params(
        optimiser,
        lambda _, name: name,
        optimiser.init(PARAMS),
        names,
        transform_non_params=lambda _: None,
    )
    assert named.warm_start is None and named.dual == (f["bias"] and names)
    assert optax.tree.get(named, "mu", names) == names


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_a_state_restored_without_a_target_resumes(name, tmp_path):
    optimiser = BUILDERS[name]({"mix": POLYTOPES[name], "bias": None})
    gradients = jax.tree.map(np.cumsum, PARAMS)
    _, state = optimiser.update(gradients, optimiser.init(PARAMS), PARAMS)
    restored = through_orbax(state, tmp_path / "state")
    assert isinstance(restored, dict)
    results = [optimiser.update(gradients, s, PARAMS) for s in (state, restored)]
    jax.tree.map(assert_array_equal, *results)


def test_a_tree_of_functions_that_does_not_fit_is_refused_with_the_path():
    with pytest.raises(ValueError, match="nothing for `params.bias`"):
        mirror_descent(0.1, {"mix": SIMPLEX}).init(PARAMS)
    with pytest.raises(ValueError, match="`f.typo` is not among them"):
        mirror_descent(0.1, {"mix": SIMPLEX, "bias": None, "typo": CUT}).init(PARAMS)


class Model(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(2, 3, rngs=nnx.Rngs(0))
        self.offset = nnx.Param(jnp.zeros(3, "float32"))

    def loss(self):
        misfit = self.linear(jnp.ones(2, "float32")) - 1
        return (misfit**2).sum() + self.offset[...] @ np.float32([1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_a_flax_model_trains_and_resumes_to_the_same_result(name, tmp_path):
    tx = optax.MultiSteps(
        BUILDERS[name]({"linear": None, "offset": POLYTOPES[name]}), 2
    )

    def fresh():
        model = Model()
        return model, nnx.Optimizer(model, tx, wrt=nnx.Param)

    traces = []

    @nnx.jit
    def step(model, optimiser):
        traces.append(None)
        optimiser.update(model, nnx.grad(Model.loss)(model))

    first, second = fresh(), fresh()
    for _ in range(3):
        step(*first)
    nnx.update(
        second, through_orbax(nnx.state(first), tmp_path / "run", nnx.state(second))
    )
    for _ in range(60):
        step(*first), step(*second)
    jax.tree.map(assert_array_equal, nnx.state(first), nnx.state(second))
    assert_allclose(first[0].offset[...], [0.4, 0, -0.4], atol=1e-5)
    assert len(traces) == 1


@pytest.mark.slow
def test_loops_run_inside_shard_map_and_on_an_explicit_mesh():
    flags = {"JAX_NUM_CPU_DEVICES": "4", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-m", "tests.optim.sharded"]
    result = subprocess.run(
        command, env=os.environ | flags, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_an_empty_parameter_gets_an_empty_update(shape):
    f, params = jp.Modular(np.ones(shape[1])), jnp.ones(shape)
    optimiser = projected(optax.adam(0.1), f, mirror=jp.KL())
    updates, _ = jax.eval_shape(
        lambda p: optimiser.update(p, optimiser.init(p), p), params
    )
    assert updates.shape == shape
