"""Cardinality-based polytopes beside torchsort, softjax and optax, in float32.

python tests/benchmarks/cardinality.py [section ...]
"""

import importlib.util
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import header, memory, race, row, run_sections, verdict

import jaxproj as jp

SHAPES = [(1024, 16), (256, 128), (128, 1000), (16, 10000)]
RNG = np.random.default_rng(0)


def normal(shape, scale=1.0):
    return (RNG.normal(size=shape) * scale).astype(np.float32)


def both_ways(fn):
    def run(y, cotangent):
        value, pull_back = jax.vjp(fn, y)
        return value, pull_back(cotangent)[0]

    return jax.jit(run)


def softjax_rank(y):
    import softjax

    return softjax.rank(
        y, mode="c0", method="fast_soft_sort", standardize=False, softness=1.0, axis=-1
    )


def rank_case(shape, label, scale):
    import torch
    import torchsort

    y, cotangent = normal(shape, scale * shape[1]), normal(shape)
    tensors = torch.tensor(y, requires_grad=True), torch.tensor(cotangent)
    arrays = jnp.asarray(y), jnp.asarray(cotangent)

    def peer():
        value = torchsort.soft_rank(tensors[0])
        return value.detach().numpy(), torch.autograd.grad(value, *tensors)[0].numpy()

    ours, mapped = both_ways(jp.soft_rank), both_ways(jax.vmap(jp.soft_rank))
    np.testing.assert_allclose(ours(*arrays)[0], peer()[0], atol=2e-4 * shape[1])
    calls = [lambda: ours(*arrays), lambda: mapped(*arrays), peer]
    if importlib.util.find_spec("softjax"):
        other = both_ways(softjax_rank)
        calls.append(lambda: other(*arrays))
    time, vmapped, torch_time, *rest = race(*calls)
    target = 1.0 if jax.__version__.startswith("0.10") else 1.5
    row(
        shape,
        label,
        time,
        verdict(torch_time / time, target),
        verdict(rest[0] / time, 4) if rest else "-",
        verdict(vmapped / time, 1.2, at_most=True),
    )


def rank():
    title = "soft_rank, forward and backward"
    header(title, "shape", "pooling", "ms", "torchsort", "softjax", "vmap / batch")
    for shape in SHAPES:
        for label, scale in [("little", 4), ("some", 1 / 4), ("much", 1 / 40)]:
            rank_case(shape, label, scale)


def agreement():
    import torch
    import torchsort

    header(
        "Distance from torchsort", "operator", "regularization", "largest difference"
    )
    y = normal((64, 30), 3)
    for name in ("soft_rank", "soft_sort"):
        for kind in ("l2", "kl"):
            options = {"regularization": kind, "regularization_strength": 2.0}
            theirs = getattr(torchsort, name)(
                torch.tensor(y, dtype=torch.float64), **options
            )
            difference = float(
                abs(getattr(jp, name)(y, **options) - theirs.numpy()).max()
            )
            assert difference < 1e-4, difference
            row(name, kind, difference)


def sparsemax_case(shape, label, scale):
    ours = jax.jit(jp.sparsemax)
    peer = jax.jit(jax.vmap(optax.projections.projection_simplex))
    y = jnp.asarray(normal(shape, scale))
    np.testing.assert_allclose(ours(y), peer(y), atol=1e-4)
    time, peer_time = race(lambda: ours(y), lambda: peer(y))
    row(shape, label, time, verdict(peer_time / time, 8))


def sparsemax():
    header("sparsemax, forward", "shape", "pooling", "ms", "optax")
    for shape in SHAPES:
        sparsemax_case(shape, "little", 4)
        sparsemax_case(shape, "much", 1 / shape[1])


def scaling_case(mirror, label, scores):
    def run(y):
        n = len(y)
        return jp.project(y, (1 / n) * jp.Permutahedron(n), mirror=mirror, dual=True)

    small, large = (jnp.asarray(scores(n), jnp.float32) for n in (10**5, 10**6))
    compiled = jax.jit(run)
    assert np.isfinite(compiled(large)).all()
    times = race(lambda: compiled(small), lambda: compiled(large), seconds=0.3)
    growth = verdict(memory(run, large) / memory(run, small), 11, at_most=True)
    row(
        type(mirror).__name__,
        label,
        *times,
        verdict(times[1] / times[0], 13, at_most=True),
        growth,
    )


def scaling():
    header("One row", "mirror", "scores", "ms at 1e5", "ms at 1e6", "time", "memory")
    for mirror in (jp.Euclidean(), jp.KL(), jp.ItakuraSaito(), jp.Logistic()):
        scaling_case(mirror, "normal", lambda n: normal(n, 2))
    scaling_case(jp.Euclidean(), "sorted", lambda n: np.linspace(0, 2, n))
    scaling_case(jp.Euclidean(), "tied", np.zeros)
    scaling_case(
        jp.KL(), "one outlier", lambda n: np.r_[-30, np.linspace(0, 20, n - 1)]
    )


FIRST_CALL = """
import time, jax, numpy as np, jaxproj as jp
rng = np.random.default_rng(0)
y = jax.device_put(rng.normal(size=(128, 1000)).astype("float32"))
z, f = y[0, :50] + 0, jp.Coverage(rng.random((50, 50)) < 0.2)
start = time.perf_counter()
jax.jit(lambda y, z, f: {}).lower(y, z, f).compile()
print(time.perf_counter() - start)
"""


def compile_time():
    header(
        "Tracing and compiling, in a new process", "call", "seconds", "of the target"
    )
    for call, target in [
        ("jp.soft_rank(y)", 1),
        ("jax.grad(lambda y: jp.soft_rank(y).std())(y)", 1),
        ("jp.sparsemax(y)", 1),
        ("jp.soft_rank(y, regularization='kl')", 1),
        ("jp.soft_top_k_mask(y, 9, regularization='logistic')", 1),
        ("jp.project(z, f, solver=jp.AdaptiveAFW())", 4),
        ("jp.project(z, f)", 4),
    ]:
        command = [sys.executable, "-c", FIRST_CALL.format(call)]
        seconds = float(subprocess.check_output(command))
        row(f"`{call}`", seconds, verdict(seconds / target, 1, at_most=True))


if __name__ == "__main__":
    sections = {
        "rank": rank,
        "agreement": agreement,
        "sparsemax": sparsemax,
        "scaling": scaling,
    }
    run_sections(sections | {"compile": compile_time}, sys.argv[1:])
