"""The one file that holds the weights of all the graphs of an export, for a runtime to map."""

import hashlib
from pathlib import Path

import numpy as np
import onnx_ir as ir

_LEAST_BYTES = 1024  # smaller constants, such as shapes, stay in their graph
_ALIGNMENT = 64


class WeightFile:
    """Equal tensors are stored once, as a Whisper's decoder is for its language logits and its words."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._offsets: dict[bytes, int] = {}
        path.write_bytes(b"")

    def stored(self, array: np.ndarray) -> ir.TensorProtocol:
        """A tensor that refers to its place in the file."""
        if array.nbytes < _LEAST_BYTES:
            return ir.tensor(array.copy())
        data = np.ascontiguousarray(array).data
        key = hashlib.sha256(data).digest()
        if key not in self._offsets:
            with self.path.open("ab") as file:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                self._offsets[key] = file.tell()
                file.write(data)
        kind, shape = ir.DataType.from_numpy(array.dtype), ir.Shape(array.shape)
        return ir.ExternalTensor(
            self.path.name,
            self._offsets[key],
            array.nbytes,
            kind,
            shape=shape,
            name="",
            base_dir=self.path.parent,
        )
