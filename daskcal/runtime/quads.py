"""The four correlations of one visibility as one vector, in double precision, for kernels.

A quad has eight lanes: a real and an imaginary part for each correlation in turn. `+`, `-` and `*` work lane by lane,
also with a real number on the right. So a kernel runs through samples as they lie in memory, with its sums in
registers. Arrays must be contiguous, indices are flat, and nothing checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_INDEX = ir.IntType(32)
_FAST = ("contract", "reassoc", "nsz")


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


_QUAD = _Quad()


@register_model(_Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Quad) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _quads(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> list[Any]:
    """The arguments, of which a real number fills every lane."""
    quads = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _QUAD:
            real = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(ir.Undefined), real, _INDEX(0))
            value = _shuffled(builder, first, first, [0] * _LANES)
        quads.append(value)
    return quads


class _Items:
    """Writes the code that reaches an array's real or complex items, counted from the flat index `start`."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> None:
        array, start = signature.args[:2]
        self._builder = builder
        self._parts = 2 if isinstance(array.dtype, types.Complex) else 1
        self._real = context.get_value_type(getattr(array.dtype, "underlying_float", array.dtype))
        data = context.make_array(array)(context, builder, arguments[0]).data
        self._start = builder.gep(data, [context.cast(builder, arguments[1], start, types.intp)])

    def address(self, offset: Any, items: int) -> Any:
        run = ir.VectorType(self._real, items * self._parts)
        return self._builder.bitcast(self._builder.gep(self._start, [offset]), run.as_pointer())

    def read(self, offset: Any, items: int) -> Any:
        return self._builder.load(self.address(offset, items), align=4)

    def joined(self, items: Sequence[Any]) -> Any:
        low = _shuffled(self._builder, items[0], items[1], range(2 * self._parts))
        high = _shuffled(self._builder, items[2], items[3], range(2 * self._parts))
        return _shuffled(self._builder, low, high, range(4 * self._parts))

    def widened(self, values: Any) -> Any:
        """As a quad. Lanes beyond the values are zero."""
        lanes = [min(lane * self._parts // 2, values.type.count) for lane in range(_LANES)]
        return self._builder.fpext(_shuffled(self._builder, values, values.type(None), lanes), _VECTOR)

    def write(self, quad: Any, items: int) -> None:
        narrow = self._builder.fptrunc(quad, ir.VectorType(self._real, _LANES))
        wanted = _shuffled(self._builder, narrow, narrow, range(2 * items))
        self._builder.store(wanted, self.address(_INDEX(0), items), align=4)


def _is_contiguous(array: Any, *kinds: type) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and isinstance(array.dtype, kinds)


def _by_count(builder: Any, count: Any, write: Callable[[int], Any]) -> list[tuple[Any, Any]]:
    """Branch to the code that `write` makes for each count from 1 to 4. Returns each one's value and block."""
    blocks = {size: builder.append_basic_block() for size in (4, 2, 1, 3)}
    after = builder.append_basic_block()
    switch = builder.switch(count, blocks[4])
    switch.set_weights([100, 10, 10, 1])
    results = []
    for size, block in blocks.items():
        if size < 4:
            switch.add_case(count.type(size), block)
        builder.position_at_end(block)
        results.append((write(size), block))
        builder.branch(after)
    builder.position_at_end(after)
    return results


def _load(typing: Any, array: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = _Items(context, builder, signature, arguments)
        choices = _by_count(builder, arguments[2], lambda size: items.widened(items.read(_INDEX(0), size)))
        quad = builder.phi(_VECTOR)
        for choice in choices:
            quad.add_incoming(*choice)
        return quad

    return (_QUAD(array, start, types.intp), generate) if _is_contiguous(array, types.Complex, types.Float) else None


def _store(typing: Any, array: Any, start: Any, count: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = _Items(context, builder, signature, arguments)
        _by_count(builder, arguments[2], lambda size: items.write(arguments[3], size))

    return (types.void(array, start, types.intp, _QUAD), generate) if _is_contiguous(array, types.Complex) else None


def _gather(typing: Any, array: Any, start: Any, offsets: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = _Items(context, builder, signature, arguments)
        return items.widened(items.joined([items.read(builder.extract_value(arguments[2], c), 1) for c in range(4)]))

    return (
        (_QUAD(array, start, types.UniTuple(types.intp, 4)), generate) if _is_contiguous(array, types.Complex) else None
    )


def _prefetch(typing: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        place = builder.bitcast(_Items(context, builder, signature, arguments).address(_INDEX(0), 1), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INDEX, _INDEX, _INDEX])
        to_read_data_into_second_level = _INDEX(0), _INDEX(2), _INDEX(1)
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", fnty=kind), [place, *to_read_data_into_second_level]
        )

    return types.void(array, start), generate


def _lanewise(make: Callable[..., Any]) -> Callable[..., Any]:
    """The code generator for `make(builder, *quads)`."""
    return lambda context, builder, *call: make(builder, *_quads(context, builder, *call))


def _unary(make: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, quad: (_QUAD(quad), _lanewise(make)))


def _swapped(builder: Any, quad: Any) -> Any:
    return _shuffled(builder, quad, quad, [lane ^ 1 for lane in range(_LANES)])


def _conjugate(builder: Any, quad: Any) -> Any:
    return builder.fmul(quad, _VECTOR([1.0, -1.0] * 4), flags=_FAST)


def _if_positive(typing: Any, test: Any, chosen: Any, otherwise: Any) -> Any:
    def make(builder: Any, lanes: Any, *either: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", lanes, _VECTOR(None)), *either)

    return _QUAD(test, chosen, otherwise), _lanewise(make)


def _has_nan(typing: Any, quad: Any) -> Any:
    def make(builder: Any, lanes: Any) -> Any:
        marks = builder.bitcast(builder.fcmp_unordered("uno", lanes, lanes), ir.IntType(_LANES))
        return builder.icmp_unsigned("!=", marks, marks.type(0))

    return types.boolean(quad), _lanewise(make)


def _arithmetic(function: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _QUAD if left == _QUAD and isinstance(right, _Quad | types.Float) else None

    type_callable(function)(lambda context: result)
    generate = _lanewise(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FAST))
    for right in (_Quad, types.Float):
        lower_builtin(function, _Quad, right)(generate)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.isub, "fsub")
_arithmetic(operator.mul, "fmul")

# load(array, start, count): up to four items, and zeros after them. A real item fills both its lanes.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)  # store(array, start, count, quad), into complex items
gather: Any = intrinsic(_gather)  # gather(array, start, offsets): the complex items at four offsets
prefetch: Any = intrinsic(_prefetch)  # prefetch(array, start): a hint, which may point beyond the array
if_positive: Any = intrinsic(_if_positive)  # if_positive(test, chosen, otherwise), by lane; NaN is not positive
has_nan: Any = intrinsic(_has_nan)
filled = _unary(lambda builder, quad: quad)
swapped = _unary(_swapped)  # the real parts with the imaginary
conjugate = _unary(_conjugate)
times_i = _unary(lambda builder, quad: _swapped(builder, _conjugate(builder, quad)))
real_parts = _unary(lambda builder, quad: _shuffled(builder, quad, quad, [lane & ~1 for lane in range(_LANES)]))
imaginary_parts = _unary(lambda builder, quad: _shuffled(builder, quad, quad, [lane | 1 for lane in range(_LANES)]))
