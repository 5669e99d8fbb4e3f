"""Denoising a photograph, with edge capacities learned through a cut projection.

A small network sets each edge's capacity from the contrast across it. It trains on
patches of one photograph and is tested on another. The baseline is total variation with
the one capacity that is best on the same patches.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skimage
from common import arguments, save
from jax.scipy.signal import convolve2d
from training import fit

import jaxproj as jp

NOISE, PATCH = 0.1, 32
options = arguments(__doc__)
photograph = jnp.asarray(skimage.data.camera()[::2, ::2] / 255)
held_out = skimage.color.rgb2gray(skimage.data.astronaut())[::2, ::2]
held_out = held_out[:PATCH, :PATCH] if options.small else held_out[:160, 40:200]


def grid(side: int) -> np.ndarray:
    index = np.arange(side * side).reshape(side, side)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    return np.concatenate([np.c_[a.ravel(), b.ravel()] for a, b in pairs])


def learned(params: Any, noisy: jax.Array, edges: np.ndarray) -> jax.Array:
    contrasts = []
    for width in (1, 3, 5):
        window = np.hanning(width + 2)[1:-1] / np.hanning(width + 2).sum()
        padded = jnp.pad(noisy, width // 2, mode="edge")
        blurred = convolve2d(padded, np.outer(window, window), mode="valid").ravel()
        contrasts.append(abs(blurred[edges[:, 0]] - blurred[edges[:, 1]]) / NOISE)
    hidden = jnp.tanh(jnp.stack(contrasts, axis=1) @ params["in"] + params["bias"])
    return NOISE * jax.nn.softplus(hidden @ params["out"] + params["level"])


def constant(params: Any, noisy: jax.Array, edges: np.ndarray) -> jax.Array:
    return NOISE * jax.nn.softplus(params["level"])


def denoise(
    capacities: Callable[..., jax.Array], params: Any, noisy: jax.Array
) -> jax.Array:
    edges = grid(len(noisy))
    f = jp.Cut(noisy.size, edges, capacities(params, noisy, edges))
    return jp.prox_lovasz(noisy.ravel(), f).reshape(noisy.shape)


def loss(
    capacities: Callable[..., jax.Array], params: Any, key: jax.Array
) -> jax.Array:
    def one_patch(key: jax.Array) -> jax.Array:
        place, noise = jax.random.split(key)
        corner = jax.random.randint(place, (2,), 0, len(photograph) - PATCH)
        clean = jax.lax.dynamic_slice(photograph, corner, (PATCH, PATCH))
        noisy = clean + NOISE * jax.random.normal(noise, clean.shape)
        return ((denoise(capacities, params, noisy) - clean) ** 2).mean() / NOISE**2

    return jax.lax.map(one_patch, jax.random.split(key, 8)).mean()


rng = np.random.default_rng(0)
start = {
    "in": rng.normal(size=(3, 16)),
    "bias": np.zeros(16),
    "out": np.zeros(16),
    "level": 0.0,
}
results = {"noisy": held_out + NOISE * rng.normal(size=held_out.shape)}
for name, capacities in [("one capacity", constant), ("learned capacities", learned)]:
    params = jax.tree.map(lambda a: jnp.asarray(a, "float32"), start)
    steps = 3 if options.small else 600
    params = fit(functools.partial(loss, capacities), params, steps, 0.03, name)
    trained = jax.jit(functools.partial(denoise, capacities))
    results[name] = trained(params, results["noisy"])

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for axis, (name, image) in zip(axes, results.items(), strict=True):
    psnr = -10 * np.log10(np.mean((image - held_out) ** 2))
    print(f"Held-out PSNR, {name}: {psnr:.2f} dB")
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{name}: {psnr:.2f} dB", xticks=[], yticks=[])
save(figure, options.output, "denoising")
