"""`min` and `max` of numbers. numba's own compile a function for each mix of types."""

import operator
from functools import reduce
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic


def _chooser(is_better: Any) -> Any:
    def choose(typing_context: Any, *kinds: Any) -> Any:
        result = typing_context.unify_types(*map(types.unliteral, kinds))

        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            compare = context.get_function(is_better, types.boolean(result, result))
            given = zip(cgutils.unpack_tuple(builder, values[0]), kinds, strict=True)
            return reduce(
                lambda best, other: builder.select(compare(builder, (other, best)), other, best),
                (context.cast(builder, value, kind, result) for value, kind in given),
            )

        return result(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(choose)


SMALLEST, LARGEST = _chooser(operator.lt), _chooser(operator.gt)
