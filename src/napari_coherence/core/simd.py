"""Sixteen float32 values as one Numba value, so that a kernel is vectorised as written.

`Floats` has the arithmetic operators, and mixes with plain numbers, which are rounded to float32.
Comparisons give `Flags`, for `where`. LLVM lowers both to the widest instructions at hand.

`load` and `store` neither check bounds nor wrap negative positions: `grid.Grid` gives every field
margins for that. Given several positions, they make one wider value of them, whose halves the
processor then works on side by side. That hides the wait for a long chain of divisions and roots.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import config, types
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

LANES = 16


def _features() -> str:
    """Those of the processor that Numba compiles for."""
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    with suppress(RuntimeError):  # LLVM does not know every processor's
        return binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    return ""


#: Whether the registers hold 512 floats, not 128. A loop that keeps more than fit is slow.
HAS_WIDE_REGISTERS = "+avx512f" in _features()

# Names for annotations. The values exist only inside compiled code.
Floats: TypeAlias = Any
Flags: TypeAlias = Any

_FLOAT, _INT, _BYTE, _BIT = ir.FloatType(), ir.IntType(32), ir.IntType(8), ir.IntType(1)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_HALF, _LONG = ir.VectorType(_FLOAT, LANES // 2), ir.IntType(64)
_BYTES, _BITS = ir.VectorType(_BYTE, LANES), ir.VectorType(_BIT, LANES)


class _Lanes(types.Type):
    """Where two widths meet, the narrow value is repeated."""

    def __init__(self, is_flags: bool, count: int) -> None:
        self.is_flags, self.count = is_flags, count
        super().__init__(f"{'Flags' if is_flags else 'Floats'}{count}")

    def unify(self, context: Any, other: Any) -> Any:
        if isinstance(other, _Lanes) and other.is_flags == self.is_flags:
            return max(self, other, key=lambda kind: kind.count)
        return None


def _floats(*arguments: Any) -> Any:
    """The signature of a function that gives floats as wide as its widest argument."""
    return _Lanes(False, _width(arguments))(*arguments)


def _flags(*arguments: Any) -> Any:
    return _Lanes(True, _width(arguments))(*arguments)


def _width(kinds: Any) -> int:
    return max((kind.count for kind in kinds if isinstance(kind, _Lanes)), default=LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(
            manager, kind, ir.VectorType(_BIT if kind.is_flags else _FLOAT, kind.count)
        )


def _declared(builder: Any, kind: Any, name: str) -> Any:
    """One of LLVM's own functions."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _ints(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT, len(values)), list(values))


def _spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, _ints([0] * count))


def _repeated(builder: Any, value: Any, count: int) -> Any:
    order = [k % value.type.count for k in range(count)]
    return (
        value if value.type.count == count else builder.shuffle_vector(value, value, _ints(order))
    )


@lower_cast(_Lanes, _Lanes)
def _widen(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _repeated(builder, value, target.count)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that hands `build` its arguments with plain numbers spread over lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = _width(signature.args)
        values = [
            _repeated(builder, value, count)
            if isinstance(kind, _Lanes)
            else _spread(builder, context.cast(builder, value, kind, types.float32), count)
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return build(builder, *values)

    return generate


def _define(function: Any, arity: int, result: Any, build: Callable[..., Any]) -> None:
    """Give an operator or a built-in function its meaning on lanes."""

    def typed(*arguments: Any) -> Any:
        if any(isinstance(argument, _Lanes) for argument in arguments):
            return result(*map(types.unliteral, arguments))
        return None

    typer = (lambda a, b: typed(a, b)) if arity == 2 else (lambda a: typed(a))
    type_callable(function)(lambda _: typer)
    mixed = [(_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]
    for kinds in mixed if arity == 2 else [(_Lanes,)]:
        lower_builtin(function, *kinds)(_lanewise(build))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-add and nothing else, so NaN and infinity keep their rules.
    return lambda builder, *values: getattr(builder, instruction)(*values, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _choice(sign: str) -> Callable[..., Any]:
    # A NaN in the first argument gives the second.
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, value: Any) -> Any:
        kind, full = (
            ir.FunctionType(value.type, [value.type]),
            f"llvm.{name}.v{value.type.count}f32",
        )
        function = _declared(builder, kind, full)
        return builder.call(function, [value])

    return build


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _floats, _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), 2, _floats, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _flags, _comparison(_sign))
_define(operator.neg, 1, _floats, _arithmetic("fneg"))
_define(operator.and_, 2, _flags, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, 2, _flags, lambda builder, a, b: builder.or_(a, b))
_define(abs, 1, _floats, _llvm("fabs"))


@intrinsic
def where(typing: Any, flags: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes whose flag is set, and `no` in the others."""
    return _floats(flags, yes, no), _lanewise(lambda builder, *values: builder.select(*values))


@intrinsic
def every(typing: Any, flags: Any) -> Any:
    """Whether all flags are set."""

    def build(builder: Any, bits: Any) -> Any:
        word = ir.IntType(bits.type.count)
        return builder.icmp_signed("==", builder.bitcast(bits, word), word(-1))

    return types.boolean(flags), _lanewise(build)


@intrinsic
def least(typing: Any, positive: Any) -> Any:
    """The least of all lanes, none of which is negative. Their bits are then in the same order."""

    def build(builder: Any, value: Any) -> Any:
        kind, name = ir.FunctionType(_INT, [_INTS]), f"llvm.vector.reduce.smin.v{LANES}i32"
        function = _declared(builder, kind, name)
        return builder.bitcast(builder.call(function, [builder.bitcast(value, _INTS)]), _FLOAT)

    return types.float32(positive), _lanewise(build)


@intrinsic
def shifted(typing: Any, earlier: Any, values: Any) -> Any:
    """`values` moved up by one lane, with the last lane of `earlier` in the first."""
    order = ir.Constant(_INTS, list(range(LANES - 1, 2 * LANES - 1)))
    return _floats(earlier, values), _lanewise(
        lambda builder, *two: builder.shuffle_vector(*two, order)
    )


def picker(lanes: Sequence[int]) -> Any:
    """A function for kernels that gives these 16 lanes of its argument."""

    def build(builder: Any, value: Any) -> Any:
        return builder.shuffle_vector(value, value, _ints(lanes))

    @intrinsic
    def pick(typing: Any, values: Any) -> Any:
        return _Lanes(False, LANES)(values), _lanewise(build)

    return pick


@intrinsic
def product(typing: Any, a: Any, b: Any) -> Any:
    """a·b, rounded before anything is added. Long runs magnify even a change of that."""
    return _floats(a, b), _lanewise(lambda builder, *two: builder.fmul(*two))


@intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """The smaller value in each lane."""
    return _floats(a, b), _lanewise(_choice("<"))


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """The larger value in each lane."""
    return _floats(a, b), _lanewise(_choice(">"))


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root."""
    return _floats(value), _lanewise(_llvm("sqrt"))


@intrinsic
def rint(typing: Any, value: Any) -> Any:
    """The nearest whole number."""
    return _floats(value), _lanewise(_llvm("rint"))


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    """The largest whole number that is not above it."""
    return _floats(value), _lanewise(_llvm("floor"))


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _floats(number), _lanewise(lambda builder, value: value)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, …, 15."""
    return _floats(), _lanewise(lambda builder: ir.Constant(_FLOATS, list(range(LANES))))


@intrinsic
def two_to_the(typing: Any, whole: Any) -> Any:
    """2ⁿ for whole n up to 127, and 0 for n = −127."""

    def build(builder: Any, value: Any) -> Any:
        bias, shift = (_ints([number] * value.type.count) for number in (127, 23))
        biased = builder.add(builder.fptosi(value, bias.type), bias)
        return builder.bitcast(builder.shl(biased, shift), value.type)

    return _floats(whole), _lanewise(build)


@intrinsic
def binary_exponent(typing: Any, positive: Any) -> Any:
    """⌊log₂ x⌋."""

    def build(builder: Any, value: Any) -> Any:
        bias, shift = (_ints([number] * value.type.count) for number in (127, 23))
        biased = builder.lshr(builder.bitcast(value, bias.type), shift)
        return builder.sitofp(builder.sub(biased, bias), value.type)

    return _floats(positive), _lanewise(build)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    positions = [arguments[1]]
    if isinstance(signature.args[1], types.UniTuple):
        positions = [builder.extract_value(arguments[1], k) for k in range(len(signature.args[1]))]
    return [_address(context, builder, signature, (arguments[0], p), _FLOATS) for p in positions]


def _positions(position: Any) -> tuple[Any, Any]:
    """The type of one position or of several, and that of the floats there."""
    if isinstance(position, types.UniTuple):
        return types.UniTuple(types.intp, position.count), _Lanes(False, LANES * position.count)
    return types.intp, _Lanes(False, LANES)


@intrinsic
def load(typing: Any, field: Any, position: Any) -> Any:
    """`field[position : position + LANES]`, or that of each of 2 or 4 positions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [
            builder.load(at, align=4) for at in _addresses(context, builder, signature, arguments)
        ]
        while len(parts) > 1:
            order = _ints(range(2 * parts[0].type.count))
            parts = [
                builder.shuffle_vector(*parts[k : k + 2], order) for k in range(0, len(parts), 2)
            ]
        return parts[0]

    place, floats = _positions(position)
    return (floats(field, place), generate) if field.dtype == types.float32 else None


@intrinsic
def store(typing: Any, field: Any, position: Any, value: Any) -> Any:
    """`field[position : position + LANES] = value`, or likewise for several positions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for k, address in enumerate(_addresses(context, builder, signature, arguments)):
            order = _ints([(k * LANES + lane) % value.count for lane in range(LANES)])
            builder.store(
                builder.shuffle_vector(arguments[2], arguments[2], order), address, align=4
            )

    place, floats = _positions(position)
    fits = field.dtype == types.float32 and value in (floats, _Lanes(False, LANES))
    return (types.void(field, place, value), generate) if fits else None


@intrinsic
def load_pairs(typing: Any, field: Any, position: Any, steps: Any, strides: Any) -> Any:
    """For each lane, the value so many whole steps along each axis from its own, and the next."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        longs = ir.VectorType(_LONG, LANES)
        offsets = ir.Constant(longs, list(range(LANES)))
        for axis in range(3):
            count, stride = (builder.extract_value(each, axis) for each in arguments[2:])
            count = builder.sext(builder.fptosi(count, _INTS), longs)
            offsets = builder.add(offsets, builder.mul(count, _spread(builder, stride)))
        start, pairs = _address(context, builder, signature, arguments, _FLOAT), longs(None)
        for lane in map(
            _INT, range(LANES)
        ):  # as fast as a gather instruction, and on any processor
            at = builder.gep(start, [builder.extract_element(offsets, lane)])
            pair = builder.load(builder.bitcast(at, _LONG.as_pointer()), align=4)
            pairs = builder.insert_element(pairs, pair, lane)
        both = builder.bitcast(pairs, ir.VectorType(_FLOAT, 2 * LANES))
        parts = (builder.shuffle_vector(both, both, _ints(range(k, 2 * LANES, 2))) for k in (0, 1))
        return context.make_tuple(builder, signature.return_type, list(parts))

    return types.UniTuple(_Lanes(False, LANES), 2)(field, types.intp, steps, strides), generate


@intrinsic
def load_half(typing: Any, field: Any, position: Any) -> Any:
    """`field[position : position + LANES // 2]`. It mixes with its own kind and plain numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _HALF), align=4)

    return _Lanes(False, LANES // 2)(field, types.intp), generate


@intrinsic
def store_half(typing: Any, field: Any, position: Any, value: Any) -> Any:
    """`field[position : position + LANES // 2] = value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _address(context, builder, signature, arguments, _HALF), align=4
        )

    return types.void(field, types.intp, value), generate


@intrinsic
def store_where(typing: Any, field: Any, position: Any, value: Any, flags: Any) -> Any:
    """`store`, but only the lanes whose flag is set are touched."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _FLOATS)
        kind = ir.FunctionType(ir.VoidType(), [_FLOATS, address.type, _INT, _BITS])
        name = f"llvm.masked.store.v{LANES}f32.p0"
        function = _declared(builder, kind, name)
        builder.call(function, [arguments[2], address, _INT(4), arguments[3]])

    return types.void(field, types.intp, value, flags), generate


@intrinsic
def prefetch(typing: Any, field: Any, position: Any) -> Any:
    """Start fetching `field[position]` into the second-level cache. Any position is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _BYTE)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = _declared(builder, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(field, types.intp), generate


@intrinsic
def has_bits(typing: Any, field: Any, position: Any, bits: Any) -> Any:
    """Whether all of `bits` are set in each of the bytes `field[position : position + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_address(context, builder, signature, arguments, _BYTES), align=1)
        wanted = _spread(builder, builder.trunc(arguments[2], _BYTE))
        return builder.icmp_unsigned("==", builder.and_(values, wanted), wanted)

    return _flags(field, types.intp, types.intp), generate


@intrinsic
def transpose(
    typing: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, target_stride: Any
) -> Any:
    """Copy a 16 × 16 tile, rows to columns. Each side is a field, a position and a row stride."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows(array: Any, start: Any, step: Any) -> list[Any]:
            starts = [builder.add(start, builder.mul(step, step.type(k))) for k in range(LANES)]
            return [_address(context, builder, signature, (array, s), _FLOATS) for s in starts]

        tile = [builder.load(row, align=4) for row in rows(*arguments[:3])]
        for size in (1, 2, 4, 8):  # swap the off-diagonal blocks of each size
            upper = [k + LANES - size if k & size else k for k in range(LANES)]
            lower = [k + LANES if k & size else k + size for k in range(LANES)]
            for k in range(LANES):
                if not k & size:
                    pair = tile[k], tile[k + size]
                    tile[k] = builder.shuffle_vector(*pair, ir.Constant(_INTS, upper))
                    tile[k + size] = builder.shuffle_vector(*pair, ir.Constant(_INTS, lower))
        for column, row in zip(tile, rows(*arguments[3:]), strict=True):
            builder.store(column, row, align=4)

    side = (source, types.intp, types.intp)
    return types.void(*side, *side), generate
