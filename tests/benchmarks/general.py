"""General polytopes beside cvxpy with Clarabel, and other peers.

python tests/benchmarks/general.py [section ...]

Every answer is checked against the peer's. cvxpy's time is Clarabel's own solve time at
its default accuracy; the check uses a tighter, untimed solve.
"""

import pathlib
import sys
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
import skimage
from timing import header, memory, race, row, run_sections, verdict

import jaxproj as jp

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "Solution may be inaccurate")
SCALES = (0.3, 3.0)
solve = jax.jit(lambda y, f, state=None: jp.solve(y, f, state=state))
project = jax.jit(lambda y, f, solver=None: jp.project(y, f, solver=solver))


class Hidden(jp.SetFunction):
    def __init__(self, inner):
        self.n, self.inner = inner.n, inner

    def marginals(self, order):
        return self.inner.marginals(order)


def incidence_matrix(rows, size):
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, range(len(rows)))), (size, len(rows))
    )


def coverage(n, density):
    """The function, and its polytope as (x, constraints) for cvxpy."""
    touches = sparse.random_array((n, n), density=density, rng=np.random.default_rng(n))
    rows, columns = touches.nonzero()
    flow, used = cp.Variable(len(rows), nonneg=True), np.unique(columns)
    constraints = [incidence_matrix(columns, n)[used] @ flow == 1]
    return jp.Coverage(touches), (incidence_matrix(rows, n) @ flow, constraints)


def grid_edges(side):
    index = np.arange(side * side).reshape(side, side)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    return np.concatenate([np.c_[a.ravel(), b.ravel()] for a, b in pairs])


def cut(edges, capacities=None):
    n = edges.max() + 1
    if capacities is None:
        capacities = np.random.default_rng(n).random(len(edges))
    flow = cp.Variable(len(edges))
    x = (incidence_matrix(edges[:, 0], n) - incidence_matrix(edges[:, 1], n)) @ flow
    return jp.Cut(n, edges, capacities), (x, [flow <= capacities, flow >= -capacities])


def photograph(side):
    """Standardised pixels, and capacities that are small across the picture's edges."""
    image = skimage.transform.resize(skimage.data.camera() / 255, (side, side)).ravel()
    edges = grid_edges(side)
    capacities = np.exp(-((np.diff(image[edges])[:, 0] / 0.1) ** 2))
    return (image - image.mean()) / image.std(), edges, capacities


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def peer(polytope, y, ours):
    """Clarabel's milliseconds, and its answer at the first tolerance that nears `ours`."""
    x, constraints = polytope
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2), constraints)
    times = []
    while not times or (sum(times) < 300 and len(times) < 9):
        problem.solve(cp.CLARABEL, warm_start=False)
        times.append(1e3 * problem.solver_stats.solve_time)
    # Near a kink the peer's error is the root of its tolerance, and at its very tightest
    # it sometimes gives up early. So it gets several tries.
    for tol in (1e-13, 1e-14, 1e-15):
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        problem.solve(cp.CLARABEL, static_regularization_constant=1e-12, **tight)
        if abs(x.value - ours).max() <= 1e-6:
            break
    return float(np.median(times)), x.value


def error(x, answer, limit=1e-6):
    worst = float(np.abs(np.asarray(x) - answer).max())
    assert worst <= limit, worst
    return worst


def terms_case(name, f, polytope, unit, target):
    for scale in SCALES:
        y = scale * unit
        moved = y + 0.01 * scale * noise(f.n, 1)
        first = solve(y, f)
        second = solve(moved, f, first.state)
        cold_peer, answer = peer(polytope, y, first.x)
        warm_peer, moved_answer = peer(polytope, moved, second.x)
        y, moved = jnp.asarray(y), jnp.asarray(moved)
        worst = max(error(first.x, answer), error(second.x, moved_answer))
        single = error(
            project(y.astype("float32"), f), answer, 1e-4 * abs(answer).max()
        )
        step = jax.jit(
            lambda y, f, state: (lambda s: (s.x, s.state))(solve(y, f, state))
        )
        cold, warm = race(
            lambda y=y: project(y, f),
            lambda y=moved, s=first.state, step=step: step(y, f, s),
        )
        row(
            name,
            scale,
            cold,
            verdict(cold_peer / cold, target),
            warm,
            verdict(warm_peer / warm, 2 * target)
            if target
            else f"{warm_peer / warm:.1f}×",
            f"{first.steps} / {second.steps}",
            f"{worst:.0e} / {single:.0e}",
        )
        CURVES.setdefault((name.split(",")[0], scale), []).append(
            (f.n, cold, cold_peer)
        )


CURVES = {}


def terms():
    columns = ("cold ms", "cvxpy", "warm ms", "cvxpy", "steps", "error, float64 / 32")
    header("Sums of simple terms", "problem", "scale", *columns)
    for n, density, target in [(50, 0.2, 10), (200, 0.05, 20), (1000, 0.01, 20)]:
        terms_case(f"coverage, n = {n}", *coverage(n, density), noise(n), target)
    for side in (16, 32, 64, 128):
        terms_case(f"grid cut, {side}²", *cut(grid_edges(side)), noise(side**2), 5)
    pixels, edges, capacities = photograph(128)
    terms_case("photograph, 128²", *cut(edges, capacities), pixels, 5)
    shuffled = np.random.default_rng(0).permutation(64**2)[grid_edges(64)]
    terms_case("shuffled grid, 64² (no target)", *cut(shuffled), noise(64**2), 0)
    plot()


def plot():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.4), sharey=True, layout="constrained"
    )
    for axis, family in zip(axes, ("coverage", "grid cut"), strict=True):
        for scale, style in zip(SCALES, ("-", "--"), strict=True):
            n, ours, theirs = zip(*CURVES[family, scale], strict=True)
            axis.loglog(n, theirs, "C1o" + style, label=f"Clarabel, scale {scale}")
            axis.loglog(n, ours, "C0o" + style, label=f"jaxproj, scale {scale}")
        axis.set(title=family, xlabel="n")
    axes[0].set_ylabel("milliseconds, from cold")
    axes[0].legend()
    pathlib.Path("output").mkdir(exist_ok=True)
    figure.savefig("output/time_against_n.png", dpi=90)


def hidden():
    header("Behind a user's SetFunction", "problem", "scale", "ms", "cvxpy", "steps")
    cases = {
        "coverage, n = 200": coverage(200, 0.05),
        "grid cut, n = 196": cut(grid_edges(14)),
    }
    for name, (f, polytope) in cases.items():
        for scale in SCALES:
            y, f = jnp.asarray(scale * noise(f.n)), Hidden(getattr(f, "inner", f))
            peer_time, answer = peer(polytope, np.asarray(y), project(y, f))
            error(project(y, f), answer)
            error(project(y.astype("float32"), f), answer, 1e-4 * abs(answer).max())
            (ours,) = race(lambda y=y, f=f: project(y, f))
            row(name, scale, ours, verdict(peer_time / ours, 1), int(solve(y, f).steps))


def trees():
    header("Spanning trees", "graph", "scale", "ms", "AFW at error 1e-6", "steps")
    for nodes in (20, 50):
        f = jp.Forests(np.transpose(np.triu_indices(nodes, 1)))
        for scale in SCALES:
            y = jnp.asarray(scale * noise(f.n))
            exact = solve(y, f)
            error(project(y.astype("float32"), f), exact.x, 1e-4)
            # The loosest stopping rule, in factors of ten, that reaches the error.
            for gap in 10.0 ** np.arange(-5, -13, -1):
                plain = jax.jit(
                    lambda y, f, gap=gap: jp.solve(
                        y, f, solver=jp.AFW(gap_tol=gap, tol=1e-15, max_steps=30_000)
                    )
                )
                plain = plain.lower(y, f).compile()
                start = time.perf_counter()
                result = jax.block_until_ready(plain(y, f))
                slow = 1e3 * (time.perf_counter() - start)
                reached = float(abs(result.x - exact.x).max())
                if reached <= 1e-6 or result.status != jp.Status.OK:
                    break
            (ours,) = race(lambda y=y, f=f: project(y, f))
            note = "" if reached <= 1e-6 else f" or more: out of steps at {reached:.0e}"
            row(
                f"K{nodes}",
                scale,
                ours,
                verdict(slow / ours, 20) + note,
                f"{exact.steps} / {result.steps}",
            )


def layer():
    import torch
    from cvxpylayers.torch import CvxpyLayer

    header("64 coverage problems, n = 50, both ways", "scale", "ms", "cvxpylayers")
    f, (x, constraints) = coverage(50, 0.2)
    point, out = cp.Parameter(50), cp.Variable(50)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(out - point)), [*constraints, out == x]
    )
    theirs = CvxpyLayer(problem, [point], [out])
    ours = jax.jit(
        lambda y, f, g: (lambda v, back: (v, back(g)[0]))(
            *jax.vjp(lambda y: jp.project(y, f), y)
        )
    )
    for scale in SCALES:
        y, g = scale * noise((64, 50)), noise((64, 50), 1)
        tensor, arrays = (
            torch.tensor(y, requires_grad=True),
            (jnp.asarray(y), f, jnp.asarray(g)),
        )

        def run(tensor=tensor, g=g, **options):
            (value,) = theirs(tensor, solver_args=options)
            return value.detach().numpy(), torch.autograd.grad(
                value, tensor, torch.tensor(g)
            )

        error(ours(*arrays)[0], run(eps=1e-10)[0], 1e-5)
        mine, slow = race(lambda arrays=arrays: ours(*arrays), run)
        row(scale, mine, verdict(slow / mine, 20))


def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def photo():
    import maxflow

    header("A 512² photograph", "work", "seconds", "peer", "its seconds", "MB", "check")
    pixels, edges, capacities = photograph(512)
    f = jp.Cut(512**2, edges, capacities) + jp.Modular(pixels)
    ours = jax.jit(lambda f: jp.minimize_submodular(f)).lower(f).compile()
    mine, result = seconds(lambda: ours(f))
    graph = maxflow.Graph[float]()
    nodes = graph.add_grid_nodes(512**2)
    graph.add_edges(*edges.T, capacities, capacities)
    graph.add_grid_tedges(nodes, np.maximum(-pixels, 0), np.maximum(pixels, 0))
    theirs, value = seconds(graph.maxflow)
    off = error(result.value, value + np.minimum(pixels, 0).sum())
    row(
        "minimum cut",
        mine,
        "PyMaxflow",
        theirs,
        memory(jp.minimize_submodular, f) / 1e6,
        f"values differ by {off:.0e}",
    )

    # scikit-image's denoisers are isotropic in two dimensions, which is no cut function.
    # So each is timed to the same distance from its own problem's answer.
    y = skimage.data.camera() / 255 + 0.1 * noise((512, 512))
    f, flat = jp.Cut(512**2, edges, 0.1), jnp.asarray(y.ravel())
    exact = jax.jit(jp.prox_lovasz).lower(flat, f).compile()
    mine, answer = seconds(lambda: exact(flat, f))
    error(jp.prox_lovasz(flat.astype("float32"), f), answer, 1e-4)
    row(
        "denoising, exact",
        mine,
        "-",
        "-",
        memory(jp.prox_lovasz, flat, f) / 1e6,
        "float32 agrees to 1e-4",
    )

    def chambolle(steps):
        return skimage.restoration.denoise_tv_chambolle(
            y, 0.1, eps=0, max_num_iter=steps
        )

    def ours_in(steps):
        run = jax.jit(
            lambda y, f: y - jp.solve(y, f, solver=jp.Flow(max_steps=steps)).x
        )
        run = run.lower(flat, f).compile()
        return seconds(lambda: run(flat, f))

    def time_to(limit, attempt, answer):
        for steps in (16 * 2 ** np.arange(0, 8, 0.5)).astype(int).tolist():
            spent, result = attempt(steps)
            if np.sqrt(np.mean((result - answer) ** 2)) <= limit:
                return spent
        raise AssertionError("The error was not reached.")

    theirs = time_to(
        1e-3, lambda steps: seconds(lambda: chambolle(steps)), chambolle(4000)
    )
    row(
        "denoising, to RMS error 1e-3",
        time_to(1e-3, ours_in, answer),
        "scikit-image",
        theirs,
        "-",
        "-",
    )


def growth():
    header("Ten times the nonzeros", "problem", "scale", "memory", "time")
    pairs = {
        "coverage, n = 1000 to 10000": [coverage(n, 10 / n)[0] for n in (1000, 10000)],
        "grid cut, 64² to 203²": [cut(grid_edges(side))[0] for side in (64, 203)],
    }
    for name, fs in pairs.items():
        for scale in SCALES:
            cases = [(jnp.asarray(scale * noise(f.n)), f) for f in fs]
            small, large = (memory(jp.project, *case) for case in cases)
            times = race(*(lambda case=case: project(*case) for case in cases))
            row(
                name,
                scale,
                verdict(large / small, 11, at_most=True),
                f"{times[1] / times[0]:.1f}×",
            )


def batch():
    header(
        "16 rows of scales 0.1 to 30", "problem", "steps", "batch ms", "row by row ms"
    )
    cases = {
        "grid cut, 32²": cut(grid_edges(32))[0],
        "hidden coverage, n = 50": Hidden(coverage(50, 0.2)[0]),
    }
    for name, f in cases.items():
        y = jnp.asarray(np.geomspace(0.1, 30, 16)[:, None] * noise((16, f.n)))
        steps, rows = solve(y, f).steps, list(y)
        error(project(y, f), np.stack([project(r, f) for r in rows]))
        times = race(
            lambda y=y, f=f: project(y, f),
            lambda rows=rows, f=f: [project(r, f) for r in rows],
        )
        row(name, f"{steps.min()} to {steps.max()}", *times)


def online():
    sys.path.append(str(pathlib.Path(__file__).parents[2] / "examples" / "paper"))
    from experiment import click_losses, step_size

    header("A warm round of online mirror descent", "a", "solver", "ms", "cvxpy")
    (f, polytope), rate = coverage(50, 0.2), step_size(50, 1000)
    for a in (1, 6):
        losses = jnp.asarray(click_losses(np.random.default_rng(0), 50, 1000, a))
        for name, solver in [("None", None), ("AdaptiveAFW()", jp.AdaptiveAFW())]:

            def play(losses=losses, solver=solver):
                return jp.online.mirror_descent(losses, f, rate, solver=solver).points

            points, peer_times = np.asarray(play()), []
            for t in range(100, 1000, 200):
                y = points[t] - rate * np.asarray(losses[t])
                spent, answer = peer(polytope, y, points[t + 1])
                error(points[t + 1], answer)
                peer_times.append(spent)
            ours = race(play)[0] / len(losses)
            row(a, name, ours, verdict(np.median(peer_times) / ours, 30))


if __name__ == "__main__":
    sections = (terms, hidden, trees, layer, photo, growth, batch, online)
    run_sections({section.__name__: section for section in sections}, sys.argv[1:])
