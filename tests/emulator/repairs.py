"""What tinygrad's emulator lacks or gets wrong, patched through its private functions.

Above all, it gives wrong results for DPP, by which an instruction takes an operand from another
lane. Encodings are those of AMD's "CDNA3 Instruction Set Architecture".
"""

import ctypes
import struct
from functools import cache
from types import SimpleNamespace

import numpy as np
from test.mockgpu.amd import emu

LANES, ROW = 64, 16
_SCALAR_REGISTERS, _EXEC, _PROGRAM_COUNTER = 260, 126, 256
_VECTOR_REGISTERS = 256
_SPARE_REGISTER = _VECTOR_REGISTERS - 1
_SOURCE_FIELD, _DPP_SOURCE = 0x1FF, 0xFA
_SHARED_ENCODING, _PUSH, _PULL = 0x36, 62, 63
_BUFFER_ENCODING, _CACHE_OPERATIONS = 0x38, (40, 41)
_LANE_BITS = np.uint64(1) << np.arange(LANES, dtype=np.uint64)
_JUNK = 0x7FC0DEAD
"""A NaN, and an index far out of range."""

_decode, _start_wave = emu._decode_at, emu._init_wave


@cache
def _words(address, count):
    return np.ctypeslib.as_array((ctypes.c_uint32 * count).from_address(address))


def _bits(word, first, count):
    return word >> first & (1 << count) - 1


def _wide_register(scalars, number):
    return _words(scalars.value, _SCALAR_REGISTERS)[number : number + 2].view(np.uint64)


def _as_instruction(function):
    """`function` takes the addresses of the scalar registers, the vector ones, and four more."""
    return (
        SimpleNamespace(arg=SimpleNamespace(globals=range(6))),
        SimpleNamespace(fxn=function),
    ), None


def _source_lanes(control):
    """[lane]: the lane that it reads, or a negative number for none."""
    lane = np.arange(LANES)
    row, column, amount = lane - lane % ROW, lane % ROW, control % ROW
    if control < 0x100:
        return lane - lane % 4 + _bits(control, 2 * (lane % 4), 2)
    by_amount = {
        0x100: np.where(column + amount < ROW, lane + amount, -1),  # row_shl
        0x110: np.where(column >= amount, lane - amount, -1),  # row_shr
        0x120: row + (column - amount) % ROW,  # row_ror
        0x150: row + amount,  # row_newbcast
    }
    fixed = {
        0x130: np.where(lane < LANES - 1, lane + 1, -1),  # wave_shl
        0x138: lane - 1,  # wave_shr
        0x140: lane ^ 15,  # row_mirror
        0x141: lane ^ 7,  # row_half_mirror
        0x142: row - 1,  # row_bcast15
        0x143: np.where(lane >= 32, 31, -1),  # row_bcast31
    }
    return fixed[control] if control in fixed else by_amount[control - amount]


def _across_lanes(address, architecture, instruction, modifier):
    """Permutes the operand into a spare register, and runs the plain instruction on that."""
    assert not _bits(modifier, 20, 4), "negation and absolute values are not emulated"
    plain = ctypes.create_string_buffer(struct.pack("<I", instruction | _SOURCE_FIELD), 32)
    (program, runtime), _ = _decode(ctypes.addressof(plain), architecture)
    lane, operand, sources = (
        np.arange(LANES),
        _bits(modifier, 0, 8),
        _source_lanes(_bits(modifier, 8, 9)),
    )
    enabled = (_bits(modifier, 28 + lane // ROW, 1) & _bits(modifier, 24 + lane % ROW // 4, 1)) == 1
    zero_if_absent = bool(_bits(modifier, 19, 1))

    def run(*buffers):
        scalars, vectors, *_ = buffers
        registers = _words(vectors.value, _VECTOR_REGISTERS * LANES).reshape(-1, LANES)
        mask, counter = _wide_register(scalars, _EXEC), _wide_register(scalars, _PROGRAM_COUNTER)
        saved = mask[0]
        active = saved & _LANE_BITS != 0
        found = (sources >= 0) & active[sources]
        registers[_SPARE_REGISTER] = np.where(found, registers[operand][sources], 0)
        mask[0] = _LANE_BITS[active & enabled & (found | zero_if_absent)].sum()
        counter[0] = ctypes.addressof(plain)
        runtime.fxn(*[buffers[number] for number in program.arg.globals])
        mask[0], counter[0] = saved, address + 8

    return _as_instruction(run)


def _permute(address, instruction, operands):
    """Lanes push to the lanes that they name, or pull from them. Atomics are summed by these."""
    pointer, source, target = (_bits(operands, first, 8) for first in (0, 8, 24))

    def run(scalars, vectors, *_):
        registers = _words(vectors.value, _VECTOR_REGISTERS * LANES).reshape(-1, LANES)
        active = _wide_register(scalars, _EXEC)[0] & _LANE_BITS != 0
        named = (registers[pointer] + _bits(instruction, 0, 16)) // 4 % LANES
        sent, received = np.where(active, registers[source], 0), np.zeros(LANES, np.uint32)
        if _bits(instruction, 17, 8) == _PULL:
            received = sent[named]
        else:
            received[named[active]] = sent[active]
        registers[target, active] = received[active]
        _wide_register(scalars, _PROGRAM_COUNTER).fill(address + 8)

    return _as_instruction(run)


def _within_shared_memory(address, architecture, pointer):
    """The emulator reads even for lanes that are switched off, whose address may be junk."""
    (program, runtime), decoded = _decode(address, architecture)
    if "READ" not in emu._op_name(decoded):
        return (program, runtime), decoded

    def run(*buffers):
        scalars, vectors, *_ = buffers
        pointers = _words(vectors.value, _VECTOR_REGISTERS * LANES).reshape(-1, LANES)[pointer]
        idle = _wide_register(scalars, _EXEC)[0] & _LANE_BITS == 0
        saved, pointers[idle] = pointers[idle], 0
        runtime.fxn(*[buffers[number] for number in program.arg.globals])
        pointers[idle] = saved

    return _as_instruction(run)


@cache  # No program is ever unloaded.
def _decode_with_repairs(address, architecture):
    instruction, following = _words(address, 2).tolist()
    if instruction >> 26 == _BUFFER_ENCODING and _bits(instruction, 18, 7) in _CACHE_OPERATIONS:
        return _as_instruction(
            lambda scalars, *_: _wide_register(scalars, _PROGRAM_COUNTER).fill(address + 8)
        )
    if instruction >> 31 == 0 and instruction & _SOURCE_FIELD == _DPP_SOURCE:
        return _across_lanes(address, architecture, instruction, following)
    if instruction >> 26 == _SHARED_ENCODING and _bits(instruction, 17, 8) in (_PUSH, _PULL):
        return _permute(address, instruction, following)
    if instruction >> 26 == _SHARED_ENCODING:
        return _within_shared_memory(address, architecture, _bits(following, 0, 8))
    return _decode(address, architecture)


def install(last_wave_first):
    """Each wave runs to its next barrier in turn, so a missing one shows in one of the orders."""

    def start_wave(entry, first_thread, threads, *rest):
        if last_wave_first:
            first_thread = threads - LANES - first_thread
        wave = _start_wave(entry, first_thread, threads, *rest)
        # The first register holds the thread's number.
        np.asarray(wave._vgpr_mv)[LANES:] = _JUNK
        return wave

    emu._decode_at, emu._init_wave = _decode_with_repairs, start_wave
