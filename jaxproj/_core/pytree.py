"""The base class that makes set functions, mirror maps and solvers pytrees."""

import contextlib
import copy
from collections.abc import Hashable
from typing import Any, Self

import jax
import numpy as np

_Layout = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]
_CHILDREN = "_pytree_children"
# An attribute of this name is left out of the tree, and so lost in a transformation.
_HINT = "_pytree_hint"
_PLAIN = (int, bool, float, str, type(None))


class Pytree:
    """Attributes that hold arrays are children; all others are static."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Registering at first use, not in __init_subclass__, leaves a subclass free
        # to register itself with a decorator.
        if "_registered" not in vars(cls):
            with contextlib.suppress(ValueError):
                jax.tree_util.register_pytree_with_keys(cls, _flatten, cls._unflatten)
            cls._registered = True
        return super().__new__(cls)

    @classmethod
    def _unflatten(cls, layout: _Layout, children: Any) -> Self:
        # JAX rebuilds trees around tracers and placeholders, so __init__ and its
        # checks are skipped, and the names of the children are remembered.
        names, static = layout
        node = object.__new__(cls)
        vars(node).update(static, **dict(zip(names, children, strict=True)))
        vars(node)[_CHILDREN] = names
        return node

    def _set(self, **attributes: Any) -> None:
        """Stores the checked form of a frozen dataclass's arguments."""
        vars(self).update(attributes)

    def _with(self, **attributes: Any) -> Self:
        """A copy with other attributes, which are not checked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **attributes)
        return node


_CHILD = (Pytree, jax.Array, np.ndarray, np.floating)


def _is_child(value: Any) -> bool:
    # `jit` flattens its arguments on every call, so the usual cases come first.
    if type(value) in _PLAIN:
        return False
    if isinstance(value, _CHILD):
        return True
    leaves = jax.tree.leaves(value, lambda node: isinstance(node, Pytree))
    return any(isinstance(leaf, _CHILD) for leaf in leaves)


def _flatten(node: Pytree) -> tuple[list[tuple[Any, Any]], _Layout]:
    attributes = dict(vars(node))
    names = attributes.pop(_CHILDREN, None)
    attributes.pop(_HINT, None)
    if names is None:
        names = tuple(name for name in attributes if _is_child(attributes[name]))
    children = [(jax.tree_util.GetAttrKey(k), attributes.pop(k)) for k in names]
    try:
        static = tuple((name, _snapshot(value)) for name, value in attributes.items())
    except _SparseAttribute:
        raise TypeError(
            f"{type(node).__name__} keeps a SciPy matrix as an attribute, which JAX can "
            "neither trace nor compare. Keep `matrix.toarray()`, or the `row`, `col` and "
            "`data` arrays of `matrix.tocoo()`, or build a `Coverage`, a "
            "`FacilityLocation` or `Cut.from_adjacency` from it."
        ) from None
    return children, (names, static)


class _SparseAttribute(Exception):
    pass


def _snapshot(value: Any) -> Any:
    """Copies what may change in place. In `jit`'s cache it would hide that change."""
    if type(value) in _PLAIN:
        return value
    if hasattr(value, "tocsc"):
        raise _SparseAttribute
    if isinstance(value, list | tuple | dict):
        return jax.tree.map(_snapshot, value)
    return value if isinstance(value, Hashable) else copy.copy(value)
