"""Typed records that Python and compiled code share, and both read by attribute."""

import inspect
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Generic,
    Self,
    SupportsIndex,
    TypeVar,
    get_origin,
)

import numpy as np
from numpy.typing import NDArray

from ..arrays import Ints, Singles
from .alignment import aligned_zeros

Kind = TypeVar("Kind", covariant=True)

if TYPE_CHECKING:
    _Scalar = object

    class Records(Generic[Kind]):
        """An array of records. A kernel takes one far faster than it takes a lone record."""

        def __getitem__(self, index: SupportsIndex) -> Kind: ...
        def __len__(self) -> int: ...

else:
    _Scalar, Records = np.void, NDArray


class Record(_Scalar):
    """A field is a `bool`, `int`, `float`, another record, or `Annotated[Floats, shape]`.

    Methods are for Python alone. Compiled code sees the fields.
    """

    DTYPE: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        layout = np.dtype([(name, *_format(kind)) for name, kind in fields.items()], align=True)
        cls.DTYPE = np.dtype((cls, layout))
        for name in fields:
            setattr(cls, name, _field(name))

    @classmethod
    def zeros(cls, count: int = 1) -> "Records[Self]":
        records: Any = aligned_zeros(count, cls.DTYPE)
        return records


def _format(kind: Any) -> tuple[Any, ...]:
    if get_origin(kind) is Annotated:
        return {Ints: "i8", Singles: "f4"}.get(kind.__origin__, "f8"), kind.__metadata__[0]
    return (kind.DTYPE if issubclass(kind, Record) else {bool: "?", int: "i8", float: "f8"}[kind],)


def _field(name: str) -> property:
    def assign(record: Any, value: Any) -> None:
        record[name] = value

    return property(lambda record: record[name], assign)
