"""Single-precision numbers side by side as one value inside a kernel, with +, - and *: 16 with AVX-512, or else 8.

The compiler will not vectorise an FFT's butterflies by itself, since it cannot tell that their stores do not
overlap. These are LLVM's portable vectors, so they compile to whatever the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _CPU_FEATURES.split(",") else 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_Lanes: Any = type("Lanes", (types.Type,), {"__module__": __name__, "__qualname__": "_Lanes"})
_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _load(_typing: Any, array: Any, _index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=_VECTOR)

    return _LANES(array, types.intp), emit


def _store(_typing: Any, array: Any, _index: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES), emit


def _splat(_typing: Any, _value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

    return _LANES(types.float32), emit


def _positive(_typing: Any, _value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        zeros = _VECTOR([0.0] * LANES)
        return builder.select(builder.fcmp_ordered("<", arguments[0], zeros), zeros, arguments[0])

    return _LANES(_LANES), emit


def _shifted(_typing: Any, _value: Any, _last: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        last = builder.insert_element(_VECTOR(ir.Undefined), arguments[1], ir.IntType(32)(0))
        lanes = ir.VectorType(ir.IntType(32), LANES)(list(range(1, LANES + 1)))
        return builder.shuffle_vector(arguments[0], last, lanes)

    return _LANES(_LANES, types.float32), emit


def _columns(_typing: Any, array: Any, _index: Any, _stride: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def shuffle(a: Any, b: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(lanes))

        values, index, stride = arguments
        starts = [builder.add(index, builder.mul(stride, stride.type(row))) for row in range(LANES)]
        rows = [
            builder.load(_address(context, builder, signature, [values, start]), align=4, typ=_VECTOR)
            for start in starts
        ]
        for step in (8, 4, 2, 1)[LANES < 16 :]:  # swap the off-diagonal blocks of each size
            low = [lane if lane & step == 0 else lane - step + LANES for lane in range(LANES)]
            high = [lane + step if lane & step == 0 else lane + LANES for lane in range(LANES)]
            for row in (row for row in range(LANES) if row & step == 0):
                a, b = rows[row], rows[row + step]
                rows[row], rows[row + step] = shuffle(a, b, low), shuffle(a, b, high)
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_LANES, LANES)(array, types.intp, types.intp), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    apply = intrinsic(lambda _typing, _a, _b: (_LANES(_LANES, _LANES), emit))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

load: Callable[..., Any] = intrinsic(_load)
"""``load(array, index)``: ``LANES`` numbers of a contiguous float32 array, from a flat index on. It is unchecked."""
store: Callable[..., None] = intrinsic(_store)
"""``store(array, index, value)``."""
splat: Callable[..., Any] = intrinsic(_splat)
"""``splat(number)``: the same number in every lane."""
positive: Callable[..., Any] = intrinsic(_positive)
"""``positive(value)``: with 0 for each negative lane."""
shifted: Callable[..., Any] = intrinsic(_shifted)
"""``shifted(value, number)``: each lane takes the next one's, and the last takes the number."""
columns: Callable[..., Any] = intrinsic(_columns)
"""``columns(array, index, stride)``: a square of numbers whose rows lie ``stride`` apart, as a tuple of its columns."""
