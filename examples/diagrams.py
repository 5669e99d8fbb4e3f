"""Draws the diagrams of the manual."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxproj as jp

# Points with one sum lie in a plane. These are its axes.
PLANE = np.array([[1, -1, 0], [-1, -1, 2]]).T / np.sqrt([2, 6])
AROUND = [(0, 1, 2), (0, 2, 1), (2, 0, 1), (2, 1, 0), (1, 2, 0), (1, 0, 2)]


def polytope(f: jp.SetFunction, points: list[list[float]]) -> Figure:
    """The polytope of three elements, and how it draws these points in."""
    figure, axis = plt.subplots(figsize=(7, 3.8), layout="constrained")
    corners = np.array([f.marginals(np.array(order)) for order in AROUND])
    axis.fill(*(corners @ PLANE).T, color="0.92", edgecolor="0.4")
    for corner in np.unique(corners, axis=0):
        label = " ".join(f"{value:g}" for value in corner)
        axis.text(*1.17 * corner @ PLANE, label, ha="center", va="center", color="0.4")
    solution = jp.solve(points, f)
    for i, (y, x) in enumerate(zip(points, solution.x, strict=True)):
        axis.plot(*(np.stack([y, x]) @ PLANE).T, f"C{i}o--", markevery=[0], mfc="white")
        axis.plot(*x @ PLANE, f"C{i}.", markersize=9, label=repr(solution.face[i]))
    axis.set(aspect="equal")
    axis.axis("off")
    figure.suptitle("Points y (rings), and their projections x (dots)")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(1, len(titles), figsize=(9, 3), layout="constrained")
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title)
    return figure, list(axes)


def top_k() -> Figure:
    figure, axes = panels("Euclidean()", "KL()", "Logistic()")
    scores = np.tile([0.0, 1.0, 1.5, -1.0], (200, 1))
    scores[:, 0] = np.linspace(-3, 5, 200)
    for axis, mirror in zip(
        axes, (jp.Euclidean(), jp.KL(), jp.Logistic()), strict=True
    ):
        axis.plot(
            scores[:, 0], jp.project(scores, jp.Simplex(4, 2), mirror=mirror, dual=True)
        )
        axis.set(xlabel="the first score", ylim=(-0.05, 1.05))
    axes[0].set_ylabel("share of the top two")
    figure.legend(
        ["first", "1.0", "1.5", "−1.0"], title="score", loc="outside right center"
    )
    return figure


def cut() -> Figure:
    capacities = (0.1, 1.0, 10.0)
    figure, axes = panels(*(f"capacity {capacity:g}" for capacity in capacities))
    noisy = np.repeat([0, 2, 1, 3], 25) + 0.4 * np.random.default_rng(0).normal(
        size=100
    )
    for axis, capacity in zip(axes, capacities, strict=True):
        axis.plot(noisy, ".", color="0.7")
        axis.plot(jp.prox_lovasz(noisy, jp.Cut.grid(100, capacity)))
    return figure


def strength() -> Figure:
    figure, axes = panels(
        "Soft ranks of 0, 0.1, 0.5, 1 and 2", "Norm of their Jacobian"
    )
    scores = jnp.array([0.0, 0.1, 0.5, 1.0, 2.0])
    strengths = jnp.geomspace(0.01, 100, 400)

    def ranks(scores: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jp.soft_rank(scores, regularization_strength=strength),) * 2

    jacobians, values = jax.vmap(jax.jacfwd(ranks, has_aux=True), (None, 0))(
        scores, strengths
    )
    axes[0].semilogx(strengths, values)
    axes[1].semilogx(strengths, jnp.linalg.norm(jacobians, axis=(1, 2)), "k")
    for axis in axes:
        axis.axvspan(0.01, 0.1, color="0.9")
        axis.set(xlabel="regularization_strength (grey: below the smallest gap)")
    return figure


options = arguments(__doc__)
diagrams = {
    "sparsemax": lambda: polytope(
        jp.Simplex(3), [[1.5, -0.6, 0.1], [-0.5, 0.7, 0.8], [0.4, 0.4, 0.2]]
    ),
    "faces": lambda: polytope(
        jp.Permutahedron(3), [[4.2, 0.6, 1.2], [0.4, 2.7, 2.9], [2.1, 2.2, 1.7]]
    ),
    "top_k": top_k,
    "cut": cut,
    "budget": lambda: polytope(
        jp.BoundedSimplex(0.0, [3, 2, 1], 3.5),
        [[3.5, -1, 1], [0, 1.5, 2], [1.5, 1.5, 0.5]],
    ),
    "strength": strength,
}
for name, draw in itertools.islice(diagrams.items(), 1 if options.small else None):
    save(draw(), options.output, name)
