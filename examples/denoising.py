"""Total-variation denoising, with edge capacities that a small network predicts.

The network trains through the exact denoiser, on patches of three photographs, and is
tested on three others. The baseline has one capacity for all edges, and is given the
best one for each held-out photograph, which needs the clean picture. A second baseline
is the same network, trained alike, which predicts the noise without the layer.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skimage
from common import arguments, save
from scipy.optimize import minimize_scalar
from training import fit

import jaxproj as jp

NOISE, BATCH = 0.1, 4
Layers = list[tuple[jax.Array, jax.Array]]
options = arguments(__doc__)
seeds, steps, patch, side = (1, 2, 8, 8) if options.small else (3, 1000, 32, 144)
widths = (1, 2) if options.small else (1, 16, 16, 16, 2)


def photograph(name: str, side: int) -> np.ndarray:
    """The middle of one of scikit-image's pictures, in grey and at half its size."""
    image = getattr(skimage.data, name)() / 255
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    image = skimage.transform.rescale(image, 0.5).astype("float32")
    top, left = (np.array(image.shape) - side) // 2
    return image[top : top + side, left : left + side]


training = jnp.stack([photograph(n, 200) for n in ("camera", "coffee", "rocket")])
held_out = {name: photograph(name, side) for name in ("astronaut", "chelsea", "coins")}


def untrained(rng: np.random.Generator) -> Layers:
    return [
        (jnp.float32(rng.normal(0, (9 * a) ** -0.5, (9 * a, b))), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]


def network(layers: Layers, image: jax.Array) -> jax.Array:
    """(side, side, 2) the output of a few 3 × 3 convolutions."""
    n, x = len(image), (image[..., None] - 0.5) / (2 * NOISE)
    for depth, (kernel, bias) in enumerate(layers):
        x = jnp.pad(jax.nn.gelu(x) if depth else x, [(1, 1), (1, 1), (0, 0)], "edge")
        shifts = [x[i : i + n, j : j + n] for i, j in np.ndindex(3, 3)]
        x = jnp.concatenate(shifts, axis=-1) @ kernel + bias
    return x


def capacities(layers: Layers, noisy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of the vertical edges, and of the horizontal ones."""
    both = NOISE * jax.nn.softplus(network(layers, noisy))
    return both[:-1, :, 0], both[:, :-1, 1]


@jax.jit
def total_variation(
    noisy: jax.Array, vertical: jax.Array, across: jax.Array
) -> jax.Array:
    f = jp.Cut.grid(noisy.shape, (vertical, across))
    return jp.prox_lovasz(noisy.ravel(), f).reshape(noisy.shape)


def through_the_layer(layers: Layers, noisy: jax.Array) -> jax.Array:
    return total_variation(noisy, *capacities(layers, noisy))


def network_alone(layers: Layers, noisy: jax.Array) -> jax.Array:
    return noisy + NOISE * network(layers, noisy).mean(axis=-1)


MODELS = {"learned capacities": through_the_layer, "the network alone": network_alone}


def loss(name: str, seed: int, layers: Layers, key: jax.Array) -> jax.Array:
    def one_patch(key: jax.Array) -> jax.Array:
        place, noise = jax.random.split(key)
        ends = jnp.array(training.shape) - jnp.array([0, patch, patch])
        corner = jax.random.randint(place, (3,), 0, ends)
        clean = jax.lax.dynamic_slice(training, corner, (1, patch, patch))[0]
        noisy = clean + NOISE * jax.random.normal(noise, clean.shape)
        return ((MODELS[name](layers, noisy) - clean) ** 2).mean() / NOISE**2

    keys = jax.random.split(jax.random.fold_in(key, seed), BATCH)
    return jax.lax.map(one_patch, keys).mean()


def psnr(image: jax.Array | np.ndarray, clean: np.ndarray) -> float:
    return -10 * np.log10(np.mean((np.asarray(image) - clean) ** 2))


def with_the_best_capacity(noisy: np.ndarray, clean: np.ndarray) -> jax.Array:
    def denoised(capacity: float) -> jax.Array:
        return total_variation(noisy, np.float32(capacity), np.float32(capacity))

    search = minimize_scalar(
        lambda c: -psnr(denoised(c), clean),
        bounds=(0, 2 * NOISE),
        options={"xatol": 1e-3},
    )
    return denoised(search.x)


scores, pictures = {}, {}
for seed in range(seeds):
    rng = np.random.default_rng(seed)
    start = untrained(rng)
    trained = {
        name: fit(functools.partial(loss, name, seed), start, steps, 0.01, name)
        for name in MODELS
    }
    for title, clean in held_out.items():
        noisy = np.float32(clean + NOISE * rng.normal(size=clean.shape))
        images = {
            "noisy": noisy,
            "the best capacity": with_the_best_capacity(noisy, clean),
        }
        images |= {
            k: jax.jit(MODELS[k])(layers, noisy) for k, layers in trained.items()
        }
        pictures.setdefault(title, images)
        for name, image in images.items():
            scores.setdefault(name, []).append(psnr(image, clean))

print(
    f"Held-out PSNR in dB: the mean of {len(held_out)} photographs, over {seeds} seeds"
)
figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
for axis, (name, image) in zip(axes, pictures["astronaut"].items(), strict=True):
    low, middle, high = np.quantile(
        np.reshape(scores[name], (seeds, -1)).mean(1), [0, 0.5, 1]
    )
    print(f"{name:20} {middle:.2f} ({low:.2f} to {high:.2f})")
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{name}: {scores[name][0]:.1f} dB", xticks=[], yticks=[])
save(figure, options.output, "denoising")
