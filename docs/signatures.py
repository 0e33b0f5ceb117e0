"""Gives the reference the constructors that `Frozen` makes, which the source does not show."""

import inspect
from typing import Any

import griffe

from mrmm_jax._numerics.frozen import Frozen


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.name.startswith("_") or not cls.parent or not cls.parent.is_module:
            return
        made = griffe.dynamic_import(cls.path)
        if not issubclass(made, Frozen):
            return
        parameters = [
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(made).parameters.values()
            if not each.name.startswith("_")
        ]
        own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
        init = griffe.Function("__init__", parameters=griffe.Parameters(own, *parameters))
        cls.set_member("__init__", init)
