"""Learning a spanning tree online, and playing a real tree in every round.

The nodes are measurements of breast tumours. Each round is one patient, for whom an edge
costs the difference between its two standardised measurements, so a good tree links
measurements that agree. The baseline is follow-the-perturbed-leader.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save
from sklearn.datasets import load_breast_cancer
from tqdm import tqdm

import jaxproj as jp

options = arguments(__doc__)
nodes, rounds = (5, 20) if options.small else (10, 400)
data = load_breast_cancer()
patients = np.random.default_rng(0).permutation(data.data[:, :nodes])
patients = (patients - patients[:rounds].mean(axis=0)) / patients[:rounds].std(axis=0)
edges = np.transpose(np.triu_indices(nodes, 1))
costs = abs(np.diff(patients[:, edges])[..., 0]).astype("float32")
stream, held_out = costs[:rounds], costs[rounds:].mean(axis=0)
trees, key = jp.Forests(edges), jax.random.key(0)

state, played = jp.online.init(trees, mirror=jp.KL()), []
for t, cost in enumerate(tqdm(stream, desc="patients")):
    played.append(jp.sample(jax.random.fold_in(key, t), state.x, trees))
    # Under KL the usual step is √(2 log(edges) / T).
    rate = np.sqrt(2 * np.log(trees.n) / rounds)
    state = jp.online.step(state, cost, trees, rate, mirror=jp.KL())
    if state.status != jp.Status.OK:
        raise RuntimeError(f"Round {t} failed: {jp.Status(int(state.status)).name}")
learners = {
    "mirror descent": jnp.stack(played),
    "perturbed leader": jp.online.frank_wolfe(stream, trees, key).points,
}

best = trees.greedy(-stream.sum(axis=0))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for name, points in learners.items():
    left.plot(((points - best) * stream).sum(axis=1).cumsum(), label=name)
    cost = (points[-20:] @ held_out).mean()
    print(f"Held-out cost of the last 20 trees, {name}: {cost:.3f}")
print(f"Held-out cost of the best tree in hindsight: {best @ held_out:.3f}")
left.set(title="Regret of the trees played", xlabel="patient")
left.legend()

angles = np.linspace(0, 2 * np.pi, nodes, endpoint=False)
places = np.c_[np.cos(angles), np.sin(angles)]
for edge, share in zip(edges, state.x.tolist(), strict=True):
    right.plot(*places[edge].T, color="C0", linewidth=5 * share)
for place, name in zip(places, data.feature_names, strict=False):
    right.text(
        *1.15 * place, name.removeprefix("mean "), ha="center", va="center", fontsize=9
    )
right.set(
    title="Each edge's chance of being played", xlim=(-1.5, 1.5), ylim=(-1.3, 1.3)
)
right.axis("off")
save(figure, options.output, "online_trees")
