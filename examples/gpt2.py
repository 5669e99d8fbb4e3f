"""GPT-2's forward pass with a gate on each attention head, and text to run it on."""

import re
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

MODEL = "distilbert/distilgpt2"
LAYERS, HEADS = 6, 12
Weights = dict[str, jax.Array]


def pretrained() -> Weights:
    arrays = load_file(hf_hub_download(MODEL, "model.safetensors"))
    return {k.removeprefix("transformer."): jnp.asarray(a) for k, a in arrays.items()}


def documentation(length: int) -> np.ndarray:
    """(passages, length) tokens of the prose that Python's `help` shows, shuffled."""
    paragraphs = re.split(r"\n\s*\n", "\n\n".join(topics.values()))
    prose = [" ".join(p.split()) for p in paragraphs if re.match(r"\s*[A-Z]\w* ", p)]
    # Topics share paragraphs, and a repeat would leak into the held-out passages.
    text = "\n".join(dict.fromkeys(prose))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    ids = np.asarray(tokenizer.encode(text).ids)
    passages = np.reshape(ids[: len(ids) // length * length], (-1, length))
    return np.random.default_rng(0).permutation(passages)


def untrained(vocabulary: int, length: int, width: int = 24) -> Weights:
    """Small random weights under the same names, which need no download."""
    shapes = {"wte": (vocabulary, width), "wpe": (length, width), "ln_f": (width,)}
    for layer in range(LAYERS):
        shapes |= {
            f"h.{layer}.ln_1": (width,),
            f"h.{layer}.attn.c_attn": (width, 3 * width),
            f"h.{layer}.attn.c_proj": (width, width),
            f"h.{layer}.ln_2": (width,),
            f"h.{layer}.mlp.c_fc": (width, width),
            f"h.{layer}.mlp.c_proj": (width, width),
        }
    rng = np.random.default_rng(0)
    return {
        f"{name}.{part}": jnp.asarray(rng.normal(0, 0.3, size).astype("float32"))
        for name, shape in shapes.items()
        for part, size in [("weight", shape), ("bias", shape[-1])]
    }


def loss(gates: jax.Array, weights: Weights, tokens: jax.Array) -> jax.Array:
    """The mean next-token loss, with (passages, LAYERS * HEADS) gates on the heads."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=1e-5)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    inputs, targets = tokens[:, :-1], tokens[:, 1:]
    x = weights["wte.weight"][inputs] + weights["wpe.weight"][: inputs.shape[1]]
    for layer, gate in enumerate(jnp.split(gates, LAYERS, axis=1)):
        h = f"h.{layer}"
        mixed = dense(f"{h}.attn.c_attn", norm(f"{h}.ln_1", x))
        q, k, v = jnp.unstack(mixed.reshape(*inputs.shape, 3, HEADS, -1), axis=2)
        heads = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += dense(
            f"{h}.attn.c_proj", (heads * gate[:, None, :, None]).reshape(x.shape)
        )
        hidden = jax.nn.gelu(dense(f"{h}.mlp.c_fc", norm(f"{h}.ln_2", x)))
        x += dense(f"{h}.mlp.c_proj", hidden)
    logits = norm("ln_f", x) @ weights["wte.weight"].T
    return optax.softmax_cross_entropy_with_integer_labels(logits, targets).mean()


def head_sizes(weights: Weights) -> np.ndarray:
    """(LAYERS * HEADS,) the norm of each head's value weights times its output weights."""
    sizes = []
    for layer in range(LAYERS):
        values = np.split(np.asarray(weights[f"h.{layer}.attn.c_attn.weight"]), 3, 1)[2]
        outputs = np.asarray(weights[f"h.{layer}.attn.c_proj.weight"])
        pairs = zip(np.split(values, HEADS, 1), np.split(outputs, HEADS), strict=True)
        sizes += [np.linalg.norm(value @ output) for value, output in pairs]
    return np.array(sizes)
