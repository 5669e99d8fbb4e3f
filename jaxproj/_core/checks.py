"""Conversion of arguments to arrays, with errors that name the argument."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike, DTypeLike

Values = ArrayLike | Sequence[Any]
Shape = tuple[int | str, ...]


def is_concrete(tree: Any) -> bool:
    """Whether the values of a pytree can be read now."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any, shape: Shape | None = None) -> Array:
    """Converts `value`, which stays concrete under `jit` if it was.

    A string in `shape` names an axis of any size.
    """
    try:
        with jax.ensure_compile_time_eval():
            array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array or a rectangular list of numbers, "
            f"got {type(value).__name__}: {error}"
        ) from None
    if shape is not None and not _fits(array.shape, shape):
        wanted = str(shape).replace("'", "")
        raise ValueError(f"`{name}` must have shape {wanted}, got {array.shape}.")
    return array


def _fits(actual: tuple[int, ...], wanted: Shape) -> bool:
    return len(actual) == len(wanted) and all(
        isinstance(w, str) or a == w for a, w in zip(actual, wanted, strict=True)
    )


def as_floats(name: str, value: Any, shape: Shape | None = None) -> Array:
    """A floating array. Integers and booleans become JAX's default float."""
    array = as_array(name, value, shape)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real, got dtype {array.dtype}.")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return _converted(array, default_float())


def as_indices(name: str, value: Any, shape: Shape) -> Array:
    """An int32 array."""
    array = as_array(name, value, shape)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"`{name}` must hold integers, got dtype {array.dtype}.")
    return _converted(array, np.int32)


def _converted(array: Array, dtype: DTypeLike) -> Array:
    """`astype`, but what is concrete stays so under `jit`, and can still be checked."""
    if array.dtype == dtype or not is_concrete(array):
        return array.astype(dtype)
    return as_array("array", np.asarray(array).astype(dtype))


def as_size(name: str, value: Any, minimum: int = 0) -> int:
    """A Python integer, known at trace time."""
    try:
        size = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be an integer known at trace time, got {value!r}."
        ) from None
    if size < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {size}.")
    return size


def as_axis(axis: Any, name: str, shape: tuple[int, ...]) -> int:
    """The non-negative form of an axis of the argument `name`."""
    if not shape:
        raise ValueError(f"`{name}` must have at least one axis, got a scalar.")
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be one integer, got {axis!r}.")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"`axis` must be in [{-len(shape)}, {len(shape)}) for `{name}` of shape "
            f"{shape}, got {axis}."
        )
    return int(axis) % len(shape)


def as_mask(where: Any, shape: tuple[int, ...]) -> Array:
    """The argument `where`, which must be boolean and broadcast to `shape`."""
    mask = as_array("where", where)
    if mask.dtype != jnp.bool_:
        raise TypeError(
            f"`where` must be boolean, got dtype {mask.dtype}. Pass `where != 0`."
        )
    return broadcast("where", mask, shape)


def broadcast(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """`array` at the given shape."""
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` must broadcast to shape {shape}, got shape {array.shape}."
        ) from None


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuses an option that is not one of `choices`."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"`{name}` must be one of {tuple(choices)}, got {value!r}.")


def check_positive(name: str, value: Any, why: str = "") -> None:
    """Refuses a concrete value that is not positive and finite."""
    if is_concrete(value) and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"`{name}` must be positive and finite, got {value}.{why}")


def default_float() -> np.dtype:
    """float64 if x64 is on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype that we compute in: half precision is widened."""
    return np.dtype(dtype if np.dtype(dtype).itemsize >= 4 else np.float32)


def cast_floats(tree: Any, dtype: DTypeLike) -> Any:
    """Casts the floating leaves of a pytree."""

    def cast(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


def as_constants(x: Array, tree: Any) -> tuple[Array, Any]:
    """`x` and `tree` in the working dtype of `x`, and without derivatives."""
    return jax.lax.stop_gradient(cast_floats((x, tree), working_dtype(x.dtype)))
