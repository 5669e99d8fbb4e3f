"""Laws that hold at kinks too, and a long run in the log domain. See `options` for more."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo
from tests.projection import options
from tests.projection.options import ACCURACY, FAMILIES, MAPS, N

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("only_cpu_kernels")]


def for_cases(one_in, **more):
    """Runs a test on each family, while the other options take their values in turn."""
    table = {"platform": ["cpu", "cpu", "accelerator"], **more}
    turns = itertools.cycle(
        np.random.default_rng(options.SEED)
        .permutation(list(itertools.product(*table.values())))
        .tolist()
    )
    cases = options.share(([name, *next(turns)] for name in FAMILIES), one_in)
    return pytest.mark.parametrize(["name", *table], cases, indirect=["platform"])


def with_jacobians(f, y, dtype, mirror="Euclidean", **settings):
    def project(y):
        x = jp.project(y, f, mirror=MAPS[mirror][0], dual=True, **settings)
        return x, x

    with jax.enable_x64(dtype == "float64"):
        jacobians, x = jax.jit(jax.vmap(jax.jacrev(project, has_aux=True)))(
            y.astype(dtype)
        )
    return np.asarray(x), np.asarray(jacobians)


@for_cases(24, dtype=list(ACCURACY), mirror=["Euclidean", "KL"])
def test_neutral_options_change_neither_value_nor_jacobian(
    name, platform, dtype, mirror
):
    family = options.fitted(FAMILIES[name], mirror)
    y = options.special_points(
        np.random.default_rng(options.SEED), family.table(), mirror
    )
    move = 1e-3 * np.random.default_rng(0).normal(size=y.shape)
    x, jacobians = with_jacobians(family.f, np.r_[y, y + move, y - move], dtype, mirror)
    (x, _, _), (jacobians, ahead, behind) = np.split(x, 3), np.split(jacobians, 3)
    neutral = {"weights": np.ones(N), "where": np.ones(N, bool)}
    same_x, same_jacobians = with_jacobians(family.f, y, dtype, mirror, **neutral)
    assert_allclose(same_x, x, atol=ACCURACY[dtype] * abs(x).max(), equal_nan=False)
    # At a kink, rounding or an iterative solver may choose either side. Pooling whole
    # numbers does not round, and the last three rows are on a face only up to rounding.
    rows = abs(ahead - behind).max(axis=(1, 2)) < 0.01
    if name in zoo.DIRECT and (mirror, platform) == ("Euclidean", "cpu"):
        rows[:-3] = True
    assert rows.sum() >= 3
    assert_allclose(same_jacobians[rows], jacobians[rows], atol=1e-3, equal_nan=False)


@for_cases(
    12, dtype=list(ACCURACY), region=["base", "polyhedron", "polymatroid", "symmetric"]
)
def test_a_euclidean_jacobian_is_a_symmetric_projector(name, platform, dtype, region):
    family = options.fitted(FAMILIES[name], region=region)
    rng = np.random.default_rng(options.SEED)
    table = family.table()
    y = np.vstack([options.special_points(rng, table) for _ in range(4)])
    x, jacobians = with_jacobians(family.f, y, dtype, region=region)
    assert_allclose(jacobians, jacobians.mT, atol=1e-5, equal_nan=False)
    assert_allclose(jacobians @ jacobians, jacobians, atol=1e-5)
    if region == "base":  # What it projects onto is the span of a face that holds x.
        vertices = np.unique(reference.vertices(table).round(12), axis=0)
        for point, jacobian in zip(x, jacobians, strict=True):
            moves = vertices - point
            face = moves[abs(moves - moves @ jacobian).max(axis=1) < 1e-3]
            assert len(face) and np.linalg.matrix_rank(face, 1e-2) == round(
                jacobian.trace()
            )


def descend_in_logs(table, start, losses):
    """Mirror descent under KL, by a formula that never leaves the log domain.

    An element's level is the most, over sets A that hold it, of the least, over subsets B
    of A that do not, of the level at which A − B holds f(A) − f(B).
    """
    sets, index = reference.subsets(N), np.arange(2**N)
    a, b = np.nonzero((index[:, None] & index == index) & (index[:, None] != index))
    with np.errstate(divide="ignore"):
        log_masses = np.log((table[a] - table[b]).round(13).clip(0))

    def step(theta, loss):
        moved = theta - loss
        levels = (
            jax.nn.logsumexp(jnp.where(sets, moved, -jnp.inf), axis=1)[a - b]
            - log_masses
        )
        levels = jnp.where(
            sets[a - b], jnp.nan_to_num(levels, nan=np.inf)[:, None], jnp.inf
        )
        level = jnp.where(sets, jax.ops.segment_min(levels, a, 2**N), -jnp.inf).max(
            axis=0
        )
        return jnp.maximum(moved - level, -1e6), jnp.exp(theta)

    return jax.lax.scan(step, jnp.log(start).clip(-1e6), losses)[1]


@for_cases(24)
def test_mirror_descent_in_float32_follows_the_log_domain_through_a_new_leader(
    name, platform
):
    family = options.fitted(FAMILIES[name], "KL")
    rng = np.random.default_rng(options.SEED)
    trend = np.where(np.arange(10_000)[:, None] < 4000, 1, -1) * rng.permutation(N) / N
    losses = ((trend + rng.normal(size=trend.shape)) / 10).astype("float32")
    table = family.table()
    start = reference.project(np.zeros(N), table, "KL").clip(0)
    expected = descend_in_logs(table, start, losses.astype(float))
    with jax.enable_x64(False):
        run = jp.online.mirror_descent(losses, family.f, 1.0, mirror=jp.KL(), x0=start)
    assert (np.asarray(run.status) == jp.Status.OK).all()
    assert_allclose(run.points, expected, atol=0.01 * expected.max())
