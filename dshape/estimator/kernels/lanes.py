"""Short vectors for numba, so that a kernel can keep a tile of sums in registers.

Numba vectorises single loops only, and BLAS can neither fuse its products with the next step nor
reach its best rate on matrices this thin. LLVM maps these vectors onto whatever the CPU has.

Positions count elements from the start of a contiguous array of any shape. They are checked only
under ``NUMBA_BOUNDSCHECK=1``.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_jitable, register_model

from dshape._jit import HAS_AVX512

ROOMY = HAS_AVX512  # 32 registers, not 16
LANES = 16 if ROOMY else 8
_MOST_REGISTERS = 24
intrinsic: Any = numba.extending.intrinsic  # its own annotation keeps the argument that it hides


class _Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _element(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    """Return the address of `width` elements, given an array or registers and a position."""
    kind, (memory, position) = signature.args[0], values[:2]
    if isinstance(kind, types.Array):
        array = cgutils.create_struct_proxy(kind)(context, builder, value=memory)
        memory = array.data
        if getattr(context, "enable_boundscheck", False) and hasattr(cgutils, "do_boundscheck"):
            for index in (position, builder.add(position, position.type(width - 1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(memory, [position], inbounds=True)


@intrinsic
def load(typing: Any, memory: Any, position: Any) -> Any:
    """Return the vector that starts at `position`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = builder.bitcast(_element(context, builder, signature, values, LANES), pointer)
        return builder.load(address, align=4)

    return _Vector(memory.dtype)(memory, types.intp), emit


@intrinsic
def splat(typing: Any, memory: Any, position: Any) -> Any:
    """Return the element at `position` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank = context.get_value_type(signature.return_type)(None)
        element = builder.load(_element(context, builder, signature, values, 1))
        first = builder.insert_element(blank, element, ir.IntType(32)(0))
        return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), LANES)(None))

    return _Vector(memory.dtype)(memory, types.intp), emit


@intrinsic
def store(typing: Any, memory: Any, position: Any, vector: Any) -> Any:
    """Write `vector` from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _element(context, builder, signature, values, LANES)
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=4)

    return types.void(memory, types.intp, _Vector(memory.dtype)), emit


@intrinsic
def zero(typing: Any, like: Any) -> Any:
    """Return a vector of zeros in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _Vector(like.dtype)(like), emit


@intrinsic
def cast(typing: Any, vector: Any, like: Any) -> Any:
    """Return `vector` in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = builder.fpext if like.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        wanted = context.get_value_type(signature.return_type)
        return values[0] if like.dtype == vector.dtype else convert(values[0], wanted)

    return _Vector(like.dtype)(vector, like), emit


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    """Return the product, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(*values, flags=["contract"])

    return left(left, left), emit


@intrinsic
def plus(typing: Any, left: Any, right: Any) -> Any:
    """Return the sum, lane by lane. With `times` it becomes one fused instruction."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*values, flags=["contract", "nsz"])

    return left(left, left), emit


@intrinsic
def minus(typing: Any, left: Any, right: Any) -> Any:
    """Return the difference, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fsub(*values, flags=["contract", "nsz"])

    return left(left, left), emit


def _shuffle(picks: Sequence[int]) -> Any:
    """Return what takes lanes from two vectors, side by side, to two others."""

    def shuffle(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.VectorType(ir.IntType(32), LANES)
            halves = (ir.Constant(kind, [*half]) for half in (picks[:LANES], picks[LANES:]))
            vectors = [builder.shuffle_vector(*values, half) for half in halves]
            return context.make_tuple(builder, signature.return_type, vectors)

        return types.UniTuple(left, 2)(left, left), emit

    return intrinsic(shuffle)


interleaved = _shuffle([n // 2 + n % 2 * LANES for n in range(2 * LANES)])
separated = _shuffle([*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)])


@intrinsic
def prefetch(typing: Any, memory: Any, position: Any) -> Any:
    """Start to bring `position` into the second-level cache. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=values[0])
        address = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])

    return types.void(memory, types.intp), emit


@intrinsic
def precision(typing: Any, like: Any) -> Any:
    """Return one for an array in single precision and two for one in double, as a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(types.intp)(like.dtype.bitwidth // 32)

    return types.intp(like), emit


@intrinsic
def registers(typing: Any, like: Any) -> Any:
    """Return room for 24 vectors, which stay in registers if every position is a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(_Vector(like.dtype))
        room = cgutils.alloca_once(builder, ir.ArrayType(vector, _MOST_REGISTERS))
        return builder.bitcast(room, vector.element.as_pointer())

    return types.CPointer(like.dtype)(like), emit


@register_jitable
def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Return `size` zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(size + 16, dtype)
    skip = (64 - int(memory.ctypes.data % 64)) // memory.itemsize
    return memory[skip : skip + size]
