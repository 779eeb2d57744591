"""Values that are constants to the compiler."""

import functools
from typing import Any

from numba.core import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox


class Static:
    """Base of frozen dataclasses that are constants to the compiler.

    A kernel that takes one is compiled, and cached, once for each distinct value.
    """

    @functools.cached_property
    def _numba_type_(self) -> "StaticType":
        return StaticType(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_numba_type_"}


class StaticType(types.Dummy):
    def __init__(self, value: Static) -> None:
        self.value = value
        super().__init__(repr(value))


register_model(StaticType)(models.OpaqueModel)


@unbox(StaticType)
def _unbox_static(_type: Any, _object: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.context.get_dummy_value())


@infer_getattr
class _StaticAttribute(AttributeTemplate):
    key = StaticType

    def generic_resolve(self, static: StaticType, name: str) -> Any:
        return self.context.resolve_value_type(getattr(static.value, name))


@lower_getattr_generic(StaticType)
def _lower_static_attribute(context: Any, _builder: Any, static: Any, _: Any, name: str) -> Any:
    value = getattr(static.value, name)
    return context.get_constant(context.typing_context.resolve_value_type(value), value)
