"""Shorten, version 2 (Robinson 1994, CUED/F-INFENG/TR.156), as LDC's SPHERE files embed it.

A stream is a row of commands, most of which hold one channel's block of Rice-coded prediction errors. Codes
have no fixed length, so a regular expression finds where each block ends. NumPy then reads the n-th code of
hundreds of blocks at once.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lid.audio.content import Content
from lid.audio.landmarks import Landmarks
from lid.audio.live import mulaw_table
from lid.support.errors import AudioError

_MAGIC = b"ajkg\x02"
_DIFF3, _QUIT, _BLOCK_SIZE, _BIT_SHIFT, _LPC, _ZERO, _VERBATIM = 3, 4, 5, 6, 7, 8, 9  # commands
_MULAW = 8
_PCM = (3, 5)  # 16 bits, in either byte order
_LPC_BITS = 5  # of a coefficient's fraction
_MAX_BLOCK_SIZE = 1 << 14
_MAX_SHIFT = 15
_MAX_LOW_BITS = 24
_MAX_ORDER = 64
_CHUNK_BYTES = 1 << 16
_BATCH_SAMPLES = 1 << 19


class _Exhausted(Exception):
    """The bits at hand end inside a command."""


class _Damaged(Exception):
    """The stream says something that no encoder writes."""


@dataclass(frozen=True)
class _Block:
    command: int
    shift: int
    first_bit: int = 0
    low_bits: int = 0
    coefficients: tuple[int, ...] = ()


class _Bits:
    """A stretch of the stream, with a byte for each bit."""

    def __init__(self, data: bytes, position: int) -> None:
        self.position = position
        self._bytes = np.frombuffer(data + bytes(4), np.uint8)
        self._bits = np.unpackbits(self._bytes[:-4])
        self._text = self._bits.tobytes()

    def rice(self, low_bits: int) -> int:
        """A number whose high part is a run of zeros up to a one, and whose low bits follow."""
        stop = self._text.find(1, self.position)
        end = stop + 1 + low_bits
        if stop < 0 or end > len(self._text):
            raise _Exhausted
        value = stop - self.position
        for bit in self._text[stop + 1 : end]:
            value = 2 * value + bit
        self.position = end
        return value

    def number(self) -> int:
        """A number that first says how many low bits it has."""
        return self.rice(_at_most(self.rice(2), 32))

    def skip(self, count: int, low_bits: int) -> None:
        """Pass over ``count`` codes."""
        match = _codes(count, low_bits).match(self._text, self.position)
        if match is None:
            raise _Exhausted
        self.position = match.end()

    def errors(self, blocks: list[_Block], size: int) -> np.ndarray:
        """The signed codes (blocks, size) of blocks that have been skipped."""
        ones = np.flatnonzero(self._bits.view(bool))
        next_one = np.repeat(ones, np.diff(ones, prepend=-1))
        low_bits = np.array([block.low_bits for block in blocks])
        step = low_bits + 1
        starts = np.empty((size + 1, len(blocks)), np.int64)
        starts[0] = [block.first_bit for block in blocks]
        for at in range(size):
            np.add(next_one[starts[at]], step, out=starts[at + 1])
        low_starts = starts[1:] - low_bits
        high = low_starts - 1 - starts[:-1]
        words = np.ndarray(len(self._bytes) - 3, ">u4", self._bytes, strides=1).astype(np.int64)
        low = words[low_starts >> 3] >> (32 - low_bits - (low_starts & 7)) & ((1 << low_bits) - 1)
        folded = high << low_bits | low
        return np.ascontiguousarray((folded >> 1 ^ -(folded & 1)).T)


class Shorten:
    """The stream that starts at the byte ``offset``. Raises ``AudioError`` for a kind that is not read."""

    def __init__(self, content: Content, offset: int) -> None:
        if content.read(offset, len(_MAGIC)) != _MAGIC:
            raise AudioError("its shorten stream is damaged, or not of version 2")
        self._content = content
        offset += len(_MAGIC)
        bits = _Bits(content.read(offset, 1024), 0)
        try:
            kind = bits.number()
            self.channels = _at_most(bits.number(), 64)
            self._size = _at_most(bits.number(), _MAX_BLOCK_SIZE)
            self.lpc_order = _at_most(bits.number(), _MAX_ORDER)
            mean_blocks = _at_most(bits.number(), _MAX_ORDER)
            bits.skip(_at_most(bits.number(), 512), 7)
        except (_Damaged, _Exhausted):
            raise AudioError("its shorten stream is damaged or truncated") from None
        if kind not in (_MULAW, *_PCM) or not self.channels or not self._size:
            raise AudioError(f"its shorten stream is damaged, or of a sample type that is not read ({kind})")
        self.finished = False  # the stream's own end was reached
        self._is_mulaw = kind == _MULAW
        self._bit = 8 * offset + bits.position
        self._position = 0
        self._shift = 0
        self._histories = [[0] * max(3, self.lpc_order) for _ in range(self.channels)]
        self._means = [[0] * mean_blocks for _ in range(self.channels)]

    def blocks(self, start: int, landmarks: Landmarks) -> Iterator[tuple[int, np.ndarray]]:
        """The first sample's index and float32 (samples, channels), from the sample ``start`` or earlier.

        They end early at damage, since nothing in a stream marks a place to take it up again.
        """
        for row in landmarks.before(start):
            self._restore([int(value) for value in row])
        is_sound = True
        while is_sound and not self.finished:
            landmarks.add(self._position, self._state())
            bits, blocks, size, is_sound = self._parse()
            if not blocks:
                return
            samples = self._reconstruct(bits, blocks, size)
            is_sound &= samples.size == len(blocks) * size
            self.finished &= is_sound
            yield self._position, samples
            self._position += len(samples)

    def _state(self) -> tuple[int, ...]:
        memory = [value for row in (*self._histories, *self._means) for value in row]
        return self._bit, self._position, self._size, self._shift, *memory

    def _restore(self, state: list[int]) -> None:
        self._bit, self._position, self._size, self._shift, *memory = state
        values = iter(memory)
        for row in (*self._histories, *self._means):
            row[:] = [next(values) for _ in row]

    def _parse(self) -> tuple[_Bits, list[_Block], int, bool]:
        """The next blocks of one size, as many for each channel, and whether no damage follows them."""
        first_byte = self._bit // 8
        chunk_bytes = max(_CHUNK_BYTES, 4 * self._size * self.channels)
        bits = _Bits(self._content.read(first_byte, chunk_bytes), self._bit % 8)
        blocks: list[_Block] = []
        whole = 0
        shift = self._shift
        is_sound = True
        try:
            while whole * self._size < _BATCH_SAMPLES:
                command = bits.rice(2)
                if command == _QUIT:
                    self.finished = True
                    break
                if command == _BLOCK_SIZE:
                    if blocks:
                        break
                    self._size = max(1, _at_most(bits.number(), _MAX_BLOCK_SIZE))
                elif command == _BIT_SHIFT:
                    shift = _at_most(bits.rice(2), _MAX_SHIFT)
                elif command == _VERBATIM:
                    bits.skip(_at_most(bits.rice(5), _CHUNK_BYTES), 8)
                else:
                    blocks.append(self._parse_block(bits, command, shift))
                    if len(blocks) % self.channels == 0:
                        whole = len(blocks)
                        self._bit = 8 * first_byte + bits.position
                        self._shift = shift
        except _Exhausted:
            pass
        except _Damaged:
            is_sound = False
        return bits, blocks[:whole], self._size, is_sound

    def _parse_block(self, bits: _Bits, command: int, shift: int) -> _Block:
        if command == _ZERO:
            return _Block(command, shift)
        if command > _DIFF3 and command != _LPC:
            raise _Damaged
        low_bits = _at_most(bits.rice(3) + 1, _MAX_LOW_BITS)
        order = _at_most(bits.rice(2), self.lpc_order) if command == _LPC else 0
        folded = [_at_most(bits.rice(_LPC_BITS + 1), 1 << 16) for _ in range(order)]
        block = _Block(
            command, shift, bits.position, low_bits, tuple(code >> 1 ^ -(code & 1) for code in folded)
        )
        bits.skip(self._size, low_bits)
        return block

    def _reconstruct(self, bits: _Bits, blocks: list[_Block], size: int) -> np.ndarray:
        """Samples (samples, channels), up to the first block that leaves their range."""
        values = np.zeros((len(blocks), size), np.int64)
        coded = [at for at, block in enumerate(blocks) if block.command != _ZERO]
        if coded:
            values[coded] = bits.errors([blocks[at] for at in coded], size)
        limit = 128 if self._is_mulaw else 32768
        count = 0
        for block, row in zip(blocks, values):
            self._predict(block, row, count % self.channels)
            if abs(self._histories[count % self.channels][-1]) > limit:
                break
            count += 1
        outside = (values.min(1) < -limit) | (values.max(1) >= limit)
        count = min(count, int(outside.argmax())) if outside.any() else count
        count -= count % self.channels

        values = values[:count]
        shifts = np.array([block.shift for block in blocks[:count]], np.int64)[:, None]
        if self._is_mulaw:
            samples = _mulaw_samples()[256 * shifts + 128 + values]
        else:
            samples = (values << shifts).astype(np.float32) / 32768
        return samples.reshape(-1, self.channels, size).transpose(0, 2, 1).reshape(-1, self.channels)

    def _predict(self, block: _Block, row: np.ndarray, channel: int) -> None:
        """Turn a block's errors (size,) into its values, in place."""
        history = self._histories[channel]
        means = self._means[channel]
        if block.command in (0, _LPC):
            mean = _rounded_mean(sum(means), len(means)) >> block.shift if means else 0
            if block.coefficients:
                row[:] = _filtered(row.tolist(), block.coefficients, [value - mean for value in history])
            row += mean
        elif block.command != _ZERO:
            # The errors are differences of the order that the command gives. Each running sum undoes one.
            third, second, last = history[-3:]
            differences = (last, last - second, last - 2 * second + third)
            for difference in differences[block.command - 1 :: -1]:
                row[0] += difference
                np.add.accumulate(row, out=row)
        history[:] = (history + row[-len(history) :].tolist())[-len(history) :]
        if means:
            means[:] = [*means[1:], _rounded_mean(int(np.add.reduce(row)), len(row)) << block.shift]


def _at_most(value: int, limit: int) -> int:
    if value > limit:
        raise _Damaged
    return value


@lru_cache(maxsize=256)
def _codes(count: int, low_bits: int) -> re.Pattern[bytes]:
    return re.compile(rb"(?:\x00*+.{%d}+){%d}+" % (low_bits + 1, count), re.DOTALL)


def _rounded_mean(total: int, count: int) -> int:
    """As C divides: toward zero."""
    total += count // 2
    return total // count if total >= 0 else -(-total // count)


def _filtered(errors: list[int], coefficients: tuple[int, ...], history: list[int]) -> list[int]:
    """Linear prediction rounds at every sample, so it cannot be done at once."""
    oldest_first = coefficients[::-1]
    order = len(coefficients)
    values = history[-order:]
    for error in errors:
        weighted = sum(map(int.__mul__, oldest_first, values[-order:]))
        value = error + (weighted + (1 << _LPC_BITS) >> _LPC_BITS)
        values.append(value if abs(value) < 1 << 32 else 1 << 32)  # damage makes the filter diverge
    return values[order:]


@lru_cache(maxsize=1)
def _mulaw_samples() -> np.ndarray:
    """The sample (shifts * 256,) for each bit shift and each value from -128 to 127.

    Values rank the µ-law codes by amplitude. With a shift they rank only the codes that audio with so many
    low zero bits can take: µ-law's step doubles every 16 codes, so few of the quiet ones and all loud ones.
    """
    ranks = np.arange(128)
    rows = []
    for shift in range(_MAX_SHIFT + 1):
        lines = [
            (ranks << shift - segment) + 16 * (segment - 1) + (16 >> segment) for segment in range(shift + 1)
        ]
        magnitudes = np.minimum(np.min(lines, axis=0), 127)
        rows += [127 - magnitudes[::-1], 255 - magnitudes]
    return mulaw_table()[np.concatenate(rows)]
