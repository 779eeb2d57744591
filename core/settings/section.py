"""What every table of settings is made of: the kinds of number, and errors that name the key."""

import difflib
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..errors import PhotonlockError


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _pad_position(value: Any) -> Any:
    """A line detector's position may be a bare x, or [x]."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, int | float):
        return (value, 0.0)
    return (value[0], 0.0) if isinstance(value, list | tuple) and len(value) == 1 else value


# The bounds keep every square and product that the kernels form well inside float64.
Number = Annotated[float, Field(ge=-1e15, le=1e15), BeforeValidator(_refuse_boolean)]
NonNegative = Annotated[float, Field(ge=0, le=1e15), BeforeValidator(_refuse_boolean)]
Positive = Annotated[float, Field(gt=0, ge=1e-12, le=1e15), BeforeValidator(_refuse_boolean)]
Whole = Annotated[int, BeforeValidator(_refuse_boolean)]
Position = Annotated[tuple[Number, Number], BeforeValidator(_pad_position)]
Matrix = tuple[tuple[Number, ...], ...]


class Section(BaseModel):
    """A table of settings: immutable, finite, and strict about unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _suggest_nearest_key(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; did you mean {cls._nearest(str(key))!r}?")
        return values

    @classmethod
    def _nearest(cls, key: str) -> str:
        known = {name.lower(): name for name in cls.model_fields}
        for name, field in cls.model_fields.items():
            for inner in getattr(field.annotation, "model_fields", ()):
                known.setdefault(inner.lower(), f"{name}.{inner}")
        return known[difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]]

    @classmethod
    def parse(cls, values: "Mapping[str, Any] | Self") -> Self:
        """Validate `values`, or raise a `PhotonlockError` that names each wrong setting."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise PhotonlockError(_describe(error)) from None


def without_secrets(text: str) -> str:
    """Leaves out the user and password of any URL."""
    return re.sub(r"://[^\s'\"]*@", "://", text)


def _describe(error: ValidationError) -> str:
    problems: dict[str, str] = {}
    for detail in error.errors():
        name = ".".join(str(part) for part in detail["loc"][:2])
        message = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if detail["type"] != "missing" and not isinstance(detail["input"], Mapping):
            message += f" (got {without_secrets(repr(detail['input']))[:60]})"
        problems.setdefault(name, f"{name}: {message}" if name else message)
    return "; ".join(problems.values())


def as_matrix(rows: Matrix, name: str) -> NDArray[np.float64]:
    if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        raise ValueError(f"{name} must be a matrix: rows of equal length")
    return np.array(rows, np.float64)
