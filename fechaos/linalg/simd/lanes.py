"""Eight floats as one value in kernels. Numba does not vectorise loops as short as a row of a panel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from fechaos.support.types import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MASK = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("fechaos_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned_empty(shape: tuple[int, ...]) -> Array:
    """Floats that start on a cache line, so that no load of eight straddles two."""
    room = np.empty(math.prod(shape) + LANES)
    skip = -room.ctypes.data // 8 % LANES
    return room[skip : skip + room.size - LANES].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Eight entries of a contiguous array, from the flat position `offset`."""
    return _lanes(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.int64, _lanes), generate


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _MASK(None))

    return _lanes(types.float64), generate


def _multiply_add(builder: Any, total: Any, first: Any, second: Any) -> Any:
    return builder.fadd(total, builder.fmul(first, second, flags=["contract"]), flags=["contract"])


def _complex_multiply_add(builder: Any, total: Any, first: Any, second: Any) -> Any:
    def shuffled(vector: Any, lane: Callable[[int], int]) -> Any:
        return builder.shuffle_vector(vector, vector, _MASK([lane(i) for i in range(LANES)]))

    turned = builder.fmul(shuffled(second, lambda i: i ^ 1), _VECTOR([-1.0, 1.0] * (LANES // 2)))
    product = builder.fmul(shuffled(first, lambda i: i & ~1), second)
    return builder.fadd(total, _multiply_add(builder, product, shuffled(first, lambda i: i | 1), turned))


@intrinsic
def multiply_add(_: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first * second"""
    return _lanes(_lanes, _lanes, _lanes), lambda context, builder, signature, args: _multiply_add(builder, *args)


@intrinsic
def complex_multiply_add(_: Any, total: Any, first: Any, second: Any) -> Any:
    """The same for four complex numbers."""
    return _lanes(_lanes, _lanes, _lanes), lambda context, builder, _, args: _complex_multiply_add(builder, *args)
