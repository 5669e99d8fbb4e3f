"""Mapping over rows, and the choice between a CPU kernel and a parallel one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")

# From this length, a row's own work outweighs what a CPU saves by batching it.
_LONG_ROW = 32


def over_batch(fn: Callable[..., T], batch_axes: int, *shared: Any) -> Callable[..., T]:
    """Maps `fn(*rows, *shared)` over the leading axes of `rows`."""

    def run(arguments: Any) -> T:
        rows, shared = arguments

        def one(*row: Any) -> T:
            return fn(*row, *shared)

        for _ in range(batch_axes):  # One by one: a reshape would undo a sharding.
            one = jax.vmap(one)
        return one(*rows)

    def mapped(*rows: Any) -> T:
        sharding = jax.typeof(jax.tree.leaves(rows)[0]).sharding
        if not any(sharding.spec):
            if not jax.sharding.get_abstract_mesh().explicit_axes:
                return run((rows, shared))
            # An outer `vmap` may hide a sharded axis, which our gathers cannot type.
            untyped: Any = jax.sharding.auto_axes(run, out_sharding=PartitionSpec())
            return untyped((rows, shared))
        # The sharding is explicit, so each device runs its own loops on its own rows.
        mesh, by_row = sharding.mesh, PartitionSpec(*sharding.spec[:batch_axes])
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, by_row))
        specs = ((by_row, PartitionSpec()),)
        on_each_device = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=by_row)
        return on_each_device((rows, shared))

    return mapped


def by_platform(*args: Any, serial: Callable[..., T], parallel: Callable[..., T]) -> T:
    """Runs `serial` on a CPU and `parallel` on an accelerator.

    Serial kernels lay a batch's rows end to end, which would gather a sharded batch
    onto every device. So they are skipped wherever the compiler may shard one.
    """
    if _is_partitioned(args):
        return parallel(*args)
    return lax.platform_dependent(*args, cpu=serial, default=parallel)


def _is_partitioned(arrays: Any) -> bool:
    """Whether the arrays, or the caller, are on a mesh that the compiler divides."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


@custom_vmap
def any_row(flags: Array) -> Array:
    """`flags.any()`, over the rows of every enclosing `vmap` as well.

    A loop with this condition is not batched. So it does not copy its carry to keep
    finished rows still, which its body must then do, and `checkify` accepts it.
    """
    return flags.any()


@any_row.def_vmap
def _over_all_rows(size: int, is_mapped: Any, flags: Array) -> tuple[Array, bool]:
    return any_row(flags), False


def is_more_than(size: Any, bound: int) -> bool:
    """`size > bound`, and false for a symbolic size that may not be."""
    return not jax.export.is_symbolic_dim(size) and size > bound


def row_by_row(solve: Callable[[], T], n: int) -> T:
    """`solve()`, which a CPU runs for one row of length n at a time under `vmap`.

    Batched, a loop makes every row wait for the slowest, and copies all that it
    carries on every trip. The result is not differentiable.
    """
    if n < _LONG_ROW:
        return solve()
    # A custom batching rule must not close over what is batched, so we pass it in.
    program, shapes = jax.make_jaxpr(solve, return_shape=True)()

    def run(inputs: list[Array]) -> list[Array]:
        return eval_jaxpr(program.jaxpr, inputs)

    inputs = lax.stop_gradient(list(program.consts))
    results = by_platform(inputs, serial=sequential_vmap(run), parallel=run)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def over_rows(kernel: Callable[..., T]) -> Callable[..., T]:
    """Makes a function of one row from a kernel whose arrays have a leading row axis.

    `vmap` then adds rows. Left to itself it would batch the kernel's scalar loop,
    copying every array on every trip, which is quadratic.
    """
    batched = custom_vmap(kernel)

    @batched.def_vmap
    def add_rows(size: int, is_mapped: Any, *args: Any) -> tuple[Any, Any]:
        def full(mapped: bool, a: Array) -> Array:
            return a if mapped else jnp.broadcast_to(a, (size, *a.shape))

        args = jax.tree.map(full, tuple(is_mapped), args)
        rows = jax.tree.leaves(args)[0].shape[1]
        merged = jax.tree.map(lambda a: lax.collapse(a, 0, 2), args)
        if jax.export.is_symbolic_dim(size) or size:
            result = batched(*merged)
            result = jax.tree.map(lambda a: a.reshape(size, rows, *a.shape[1:]), result)
        else:
            one = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), args)
            result = jax.tree.map(lambda a: full(False, a), batched(*one))
        return result, jax.tree.map(lambda _: True, result)

    def one_row(*args: Any) -> T:
        rows = jax.tree.map(lambda a: a[None], args)
        return jax.tree.map(lambda a: a[0], batched(*rows))

    return one_row
