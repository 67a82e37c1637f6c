"""The small matrix product that the LU spends its time in, and a few other operations below Numba's level.

The blocks of a sparse factor are too small for BLAS, and their rows are scattered. Numba's own loops cannot hold a
tile of sums in registers, so the product is written in LLVM's portable vector instructions.
These functions can be called from kernels only.
"""

import platform
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

STRIP = 4  # the rows that one product fills
_TILE_WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12)  # four rows of these fit in sixteen vector registers
_WIDE_TILE = 16  # where a register holds eight floats
_FUSED = ("contract",)
_FLUSH_BITS = 0x8040  # of the x86 control register: subnormal inputs and results count as zero
_HAS_SLOW_SUBNORMALS = platform.machine().lower() in ("x86_64", "amd64")

_INT, _INT32, _FLOAT = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_NUMBERS, _INDICES = types.CPointer(types.float64), types.CPointer(types.int32)


class _Strip(NamedTuple):
    """The arguments of `add_strip`, as LLVM values."""

    out: Any
    out_rows: Any
    count: Any
    weights: Any
    row_step: Any
    depth_step: Any
    source: Any
    source_rows: Any
    depth: Any
    width: Any
    stride: Any


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The address of entry `offset` of a contiguous array, or `offset` entries past another address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(array)(context, builder, args[0]).data if isinstance(array, types.Array) else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def pointers(_: Any, arrays: Any) -> Any:
    """A named tuple of arrays as one of their addresses. Passing arrays on would count references at every call."""
    result = types.BaseTuple.from_types([types.CPointer(array.dtype) for array in arrays], arrays.instance_class)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = zip(arrays, cgutils.unpack_tuple(builder, args[0]), strict=True)
        starts = [context.make_array(array)(context, builder, value).data for array, value in members]
        return context.make_tuple(builder, result, starts)

    return result(arrays), generate


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start loading the cache line at `address`, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        byte = builder.bitcast(args[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", byte, _INT32(0), _INT32(3), _INT32(1))

    return types.void(address), generate


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """The sum of the floats in a vector, by halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (half := vector.type.count // 2) > 0:
            picks = [ir.VectorType(_INT32, half)(list(range(start, start + half))) for start in (0, half)]
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, _INT32(0))

    return types.float64(lanes), generate


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Make this thread treat numbers below 1e-308, which are very slow, as zero. Returns the mode to restore."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _HAS_SLOW_SUBNORMALS:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _call(builder, "llvm.x86.sse.stmxcsr", builder.bitcast(slot, cgutils.voidptr_t))
        mode = builder.load(slot)
        _set_mode(builder, builder.or_(mode, _INT32(_FLUSH_BITS)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_subnormals(_: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _HAS_SLOW_SUBNORMALS:
            _set_mode(builder, args[0])

    return types.void(types.int32), generate


@intrinsic
def add_strip(
    _: Any,
    out: Any,
    out_rows: Any,
    count: Any,
    weights: Any,
    row_step: Any,
    depth_step: Any,
    source: Any,
    source_rows: Any,
    depth: Any,
    width: Any,
    stride: Any,
) -> Any:
    """For i < min(count, STRIP) and c < width, with `stride` numbers to a row of `out` and of `source`:

        out[out_rows[i], c] += sum(weights[i * row_step + p * depth_step] * source[source_rows[p], c] for p < depth)

    The sums are formed before `out` changes, so it may share rows with `source`. Count and depth are at least 1.
    The weights of all STRIP rows must be readable, whatever the count.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        _write_strip(builder, _Strip(*args), (*_TILE_WIDTHS, _WIDE_TILE) if "+avx512f" in features else _TILE_WIDTHS)

    whole = types.int64
    return types.void(_NUMBERS, _INDICES, whole, _NUMBERS, whole, whole, _NUMBERS, _INDICES, *[whole] * 3), generate


def _write_strip(builder: Any, strip: _Strip, widths: tuple[int, ...]) -> None:
    """Cover the width with tiles: the widest that fits, unless that leaves a narrow rest."""
    entry = builder.block
    choose, done = builder.append_basic_block("choose"), builder.append_basic_block("done")
    builder.branch(choose)
    builder.position_at_end(choose)
    column = builder.phi(_INT)
    column.add_incoming(_INT(0), entry)
    rest = builder.sub(strip.width, column)
    tiles = {width: builder.append_basic_block(f"tile{width}") for width in widths}
    switch = builder.switch(rest, tiles[widths[-1]])
    switch.add_case(_INT(0), done)
    for left in range(1, 17):
        switch.add_case(_INT(left), tiles.get(left, tiles[8]))
    for width, block in tiles.items():
        builder.position_at_end(block)
        pieces = _vector_pieces(width)
        _write_stores(builder, strip, column, pieces, _write_sums(builder, strip, column, pieces))
        column.add_incoming(builder.add(column, _INT(width)), builder.block)
        builder.branch(choose)
    builder.position_at_end(done)


def _vector_pieces(width: int) -> list[tuple[int, Any]]:
    """The first column and the type of each vector in a row of a tile."""
    sizes = [8] * (width // 8) + [size for size in (4, 2, 1) if width & size]
    return [(sum(sizes[:i]), ir.VectorType(_FLOAT, size)) for i, size in enumerate(sizes)]


def _write_sums(builder: Any, strip: _Strip, column: Any, pieces: list[tuple[int, Any]]) -> list[list[Any]]:
    """The loop over the depth. Returns the sums, by row and vector."""
    source = builder.gep(strip.source, [column])
    entry, loop, after = builder.block, builder.append_basic_block("depth"), builder.append_basic_block("summed")
    builder.branch(loop)
    builder.position_at_end(loop)
    p = builder.phi(_INT)
    running = [[builder.phi(vector) for _, vector in pieces] for _ in range(STRIP)]
    row = _row(builder, source, strip.source_rows, p, strip.stride)
    values = [builder.load(_vector_at(builder, row, *piece), align=8) for piece in pieces]
    weights = builder.gep(strip.weights, [builder.mul(p, strip.depth_step)])
    sums = []
    for i, olds in enumerate(running):
        weight = builder.load(builder.gep(weights, [builder.mul(_INT(i), strip.row_step)]))
        products = [builder.fmul(_repeat(builder, weight, value.type), value, flags=_FUSED) for value in values]
        sums.append([builder.fadd(old, product, flags=_FUSED) for old, product in zip(olds, products, strict=True)])
        for old, new in zip(olds, sums[-1], strict=True):
            old.add_incoming(old.type(None), entry)
            old.add_incoming(new, loop)
    following = builder.add(p, _INT(1))
    p.add_incoming(_INT(0), entry)
    p.add_incoming(following, loop)
    _keep_rolled(builder.cbranch(builder.icmp_signed("<", following, strip.depth), loop, after))
    builder.position_at_end(after)
    return sums


def _write_stores(builder: Any, strip: _Strip, column: Any, pieces: list[tuple[int, Any]], sums: Any) -> None:
    out, stored = builder.gep(strip.out, [column]), builder.append_basic_block("stored")
    for i, row_sums in enumerate(sums):
        row = _row(builder, out, strip.out_rows, _INT(i), strip.stride)
        for piece, total in zip(pieces, row_sums, strict=True):
            address = _vector_at(builder, row, *piece)
            builder.store(builder.fadd(builder.load(address, align=8), total), address, align=8)
        following = builder.append_basic_block("store")
        builder.cbranch(builder.icmp_signed(">", strip.count, _INT(i + 1)), following, stored)
        builder.position_at_end(following)
    builder.branch(stored)
    builder.position_at_end(stored)


def _keep_rolled(branch: Any) -> None:
    """Forbid unrolling the loop that `branch` closes: most of these loops are short, and it slows them."""
    module = branch.module
    rule = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, rule)  # LLVM wants a loop's description to begin with itself
    branch.set_metadata("llvm.loop", loop)


def _row(builder: Any, start: Any, rows: Any, i: Any, stride: Any) -> Any:
    index = builder.zext(builder.load(builder.gep(rows, [i])), _INT)
    return builder.gep(start, [builder.mul(index, stride)])


def _vector_at(builder: Any, row: Any, column: int, vector: Any) -> Any:
    return builder.bitcast(builder.gep(row, [_INT(column)]), vector.as_pointer())


def _repeat(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, vector.count)(None))


def _set_mode(builder: Any, mode: Any) -> None:
    _call(builder, "llvm.x86.sse.ldmxcsr", builder.bitcast(cgutils.alloca_once_value(builder, mode), cgutils.voidptr_t))


def _call(builder: Any, name: str, *args: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)
