"""Frozen dataclasses that are pytrees: every number is a leaf, so changing one compiles nothing."""

import copy
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

# For a field that was added to a class. At its default it is left out of saved models.
LATER = {"later": True}


def static_field(**options: Any) -> Any:
    """A field that belongs to the pytree's structure: a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


def later_field(default: Any) -> Any:
    """A static keyword that is `LATER`."""
    return dataclasses.field(default=default, kw_only=True, metadata={"static": True} | LATER)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Box:
    """Holds what cannot be traced, such as text, in the pytree's structure."""

    content: Any


def _boxed(value: Any) -> Any:
    if isinstance(value, str | bytes | enum.Enum) and not isinstance(value, int | float):
        return _Box(value)
    return _map_children(_boxed, value)


def _unboxed(value: Any) -> Any:
    return value.content if isinstance(value, _Box) else _map_children(_unboxed, value)


def _map_children(function: Callable[[Any], Any], value: Any) -> Any:
    if not isinstance(value, tuple | list | dict):
        return value
    return jax.tree.map(function, value, is_leaf=lambda node: node is not value)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static_field))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees. Only the constructor validates."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = [_boxed(getattr(node, name)) for name in dynamic]
            return values, tuple(getattr(node, name) for name in static)

        def unflatten(structure: tuple[Any, ...], values: Any) -> Any:
            node = object.__new__(cls)
            node.__dict__.update(
                zip(static + dynamic, (*structure, *map(_unboxed, values)), strict=True)
            )
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _set(self, **values: Any) -> None:
        """Store checked values. For `__post_init__` alone."""
        self.__dict__.update(values)

    def __eq__(self, other: object) -> bool:
        mine: Any = jax.tree.flatten(self)
        theirs: Any = jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(map(np.array_equal, mine[0], theirs[0]))

    def __hash__(self) -> int:
        return hash(type(self))


F = TypeVar("F", bound=Frozen)


def replaced(node: F, **values: Any) -> F:
    """A copy with other values, unchecked: they may be traced or batched."""
    changed = copy.copy(node)
    vars(changed).update(values)
    return changed


def is_ours(kind: type) -> bool:
    """Whether the class was written in this package."""
    return kind.__module__.partition(".")[0] == "mrmm_jax"
