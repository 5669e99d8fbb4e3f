"""Three projections onto the permutahedron of three elements, and their faces."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save

import jaxproj as jp

options = arguments(__doc__)
plane = np.array([[1, -1, 0], [-1, -1, 2]]).T / np.sqrt([2, 6])
corners = np.array([[3, 2, 1], [3, 1, 2], [2, 1, 3], [1, 2, 3], [1, 3, 2], [2, 3, 1]])
figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
axis.fill(*(corners @ plane).T, color="0.92", edgecolor="0.4")
for corner in corners:
    axis.text(
        *0.8 * corner @ plane,
        "".join(map(str, corner)),
        ha="center",
        va="center",
        color="0.4",
    )
for colour, y in zip(
    ["C0", "C1", "C2"],
    np.array([[4.2, 0.2, 1.6], [0.4, 2.7, 2.9], [2.1, 2.2, 1.7]]),
    strict=True,
):
    solution = jp.solve(y, jp.Permutahedron(3))
    axis.plot(
        *(np.stack([y, solution.x]) @ plane).T,
        "o--",
        color=colour,
        markevery=[0],
        mfc="white",
    )
    axis.plot(
        *solution.x @ plane, ".", color=colour, markersize=9, label=repr(solution.face)
    )
axis.set(aspect="equal", title="Points y (rings), and their projections x (dots)")
axis.legend(loc="upper right", bbox_to_anchor=(1.08, 1), frameon=False)
axis.axis("off")
save(figure, options.output, "faces")
