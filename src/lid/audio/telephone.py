"""AMR and GSM, frame by frame: FFmpeg refuses AMR's frames for pauses, and takes any bytes for speech."""

import av
import numpy as np

from lid.audio.containers import GSM_FRAME_BYTES, GSM_SIGNATURE

_FRAME_SECONDS = 0.02
# Bytes of an AMR frame by its type, for the types that hold speech. The next type describes a pause's noise.
_SPEECH_BYTES = {"amrnb": (13, 14, 16, 18, 20, 21, 27, 32), "amrwb": (18, 24, 33, 37, 41, 47, 51, 59, 61)}
_NOISE_BYTES = 6
_NO_DATA = (14, 15)
_PADDING_BITS = 0x83
_GOOD_BIT = 0x04


class TelephoneDecoder:
    """Stands in for a codec context. ``is_cut`` says whether the last packet ended inside a frame."""

    CODECS = ("gsm", *_SPEECH_BYTES)

    def __init__(self, codec: av.AudioCodecContext) -> None:
        self.is_cut = False
        self._codec = codec
        self._usual_bytes = 0  # of the last good frame of speech

    def decode(self, packet: av.Packet) -> tuple[list[av.AudioFrame], float]:
        """A packet's frames, with silence for pauses, and the seconds that were damaged."""
        data = bytes(packet)
        frames: list[av.AudioFrame] = []
        damaged = 0.0
        while data:
            size, is_speech, is_sound = self._describe(data[0])
            self.is_cut = is_sound and size > len(data)
            if not is_sound:
                damaged += _FRAME_SECONDS * size / max(size, self._usual_bytes)
            elif not is_speech:
                frames.append(self._pause())
            elif not self.is_cut:
                padded = av.Packet(size)
                padded.update(data[:size])
                frames += self._codec.decode(padded)
                self._usual_bytes = size
            data = data[size:]
        if frames:
            frames[0].pts = packet.pts
        return frames, damaged

    def _describe(self, header: int) -> tuple[int, bool, bool]:
        """From a frame's first byte: its size, whether it holds speech, and whether it is well formed."""
        if self._codec.name == "gsm":
            return GSM_FRAME_BYTES, True, header >> 4 == GSM_SIGNATURE
        sizes = _SPEECH_BYTES[self._codec.name]
        kind = header >> 3 & 15
        is_padded_well = not header & _PADDING_BITS
        if kind < len(sizes):
            return sizes[kind], True, is_padded_well and bool(header & _GOOD_BIT)
        if kind == len(sizes):
            return _NOISE_BYTES, False, is_padded_well
        return 1, False, is_padded_well and kind in _NO_DATA

    def _pause(self) -> av.AudioFrame:
        rate = 16_000 if self._codec.name == "amrwb" else 8000
        silence = np.zeros((1, round(_FRAME_SECONDS * rate)), np.float32)
        frame = av.AudioFrame.from_ndarray(silence, format="fltp", layout="mono")
        frame.sample_rate = rate
        return frame
