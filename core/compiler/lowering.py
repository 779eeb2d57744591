"""Short ways to the instructions for arithmetic and for an array's element.

numba's general ones give the same machine code, by way of ten times as much for LLVM to clear up.
"""

import operator
from typing import Any, cast

from numba.core import cgutils, ir, types
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        are_numbers = all(isinstance(kind, types.Number) for kind in signature.args)
        if not are_numbers or op in (operator.pow, operator.ipow):
            return super().lower_binop(resty, expr, op)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getattr" and isinstance(resty, types.NestedArray):
            if isinstance(self.typeof(expr.value.name), types.Record):
                return self._nested_array(expr.value, expr.attr, resty)
        elif expr.op in ("getitem", "static_getitem"):
            index = expr.index if expr.op == "getitem" else expr.index_var
            if pointer := self._element(expr.value, index):
                kind = self.typeof(expr.value.name).dtype
                element = self.context.unpack_value(self.builder, kind, pointer, align=1)
                return self.context.cast(self.builder, element, kind, resty)
        return super().lower_expr(resty, expr)

    def lower_inst(self, inst: Any) -> Any:
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            index = inst.index if isinstance(inst, ir.SetItem) else inst.index_var
            if pointer := self._element(inst.target, index):
                kind = self.typeof(inst.target.name).dtype
                value = self._cast_var(inst.value, kind)
                return self.context.pack_value(self.builder, kind, value, pointer, align=1)
        return super().lower_inst(inst)

    def _nested_array(self, record: Any, name: str, kind: Any) -> Any:
        model = self.context.data_model_manager[kind]
        known = {
            "nitems": kind.nitems,
            "itemsize": kind.size,
            "shape": kind.shape,
            "strides": kind.strides,
        }
        layout = self.context.get_value_type(kind)
        fields = [
            part(known.get(field))
            for field, part in zip(model._fields, layout.elements, strict=True)
        ]
        offset, element = (
            self.typeof(record.name).offset(name),
            self.context.get_data_type(kind.dtype),
        )
        data = cgutils.get_record_member(self.builder, self.loadvar(record.name), offset, element)
        return model.set(self.builder, layout(fields), data, "data")

    def _element(self, array: Any, index: Any) -> Any:
        """Its address, or None unless whole numbers pick one from an array with no gaps."""
        kind, builder = self.typeof(array.name), self.builder
        if index is None or self.context.enable_boundscheck or getattr(kind, "layout", "") != "C":
            return None
        index_kind = self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(cast(Any, index_kind)) if is_tuple else [index_kind]
        if len(kinds) != kind.ndim or not all(isinstance(each, types.Integer) for each in kinds):
            return None
        model, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        shape, indices = model.get(builder, value, "shape"), self.loadvar(index.name)
        offset = None
        for axis, each in enumerate(kinds):
            length = builder.extract_value(shape, axis)
            place = builder.extract_value(indices, axis) if is_tuple else indices
            place = self.context.cast(builder, place, each, types.intp)
            if each.signed and getattr(each, "literal_value", -1) < 0:
                is_negative = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(is_negative, builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(model.get(builder, value, "data"), [offset])


class BriefLowering(NativeLowering):
    @property
    def lowering_class(self) -> Any:
        return _Lower
