"""The flat graphs of an export, run in ONNX Runtime as far as a result needs them. No torch."""

import os
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from lid.support.errors import LidError, first_line

ERRORS_ONLY = 3  # ONNX Runtime's level of logging
_MANY_WEIGHTS = 4 << 20  # bytes; a graph with fewer is not worth threads of its own


def session(path: Path, is_large: bool = True, in_int8: bool = False) -> onnxruntime.InferenceSession:
    """On the CPU."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = int(os.environ.get("OMP_NUM_THREADS") or 0) if is_large else 1
    options.log_severity_level = ERRORS_ONLY
    options.enable_mem_pattern = False  # every clip has a length of its own
    options.add_session_config_entry("session.force_spinning_stop", "1")  # the next graph has other threads
    if in_int8:  # rewriting such a graph doubles the time to load it, and it runs no faster
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        return onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors share no base class
        raise LidError(
            f"{path} cannot be loaded ({first_line(error)[-200:]}). Copy the whole folder again."
        ) from error


class Graphs:
    """Each of ``parts`` has a ``file``, and the names of its ``inputs`` and ``outputs``.

    ``names`` are those by which the engine knows some values. A graph is loaded when it is first run.
    """

    def __init__(
        self, folder: Path, parts: Sequence[Mapping[str, Any]], names: Mapping[str, Sequence[str]]
    ) -> None:
        self.names = names
        self._folder = folder
        self._parts = parts
        self._giving = {output: part for part in parts for output in part["outputs"]}
        self._sessions: dict[str, onnxruntime.InferenceSession] = {}
        self._locks = {part["file"]: threading.Lock() for part in parts}

    def compute(self, wanted: Sequence[str], **given: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """The values of each ``wanted`` name, from those of the ``given`` names."""
        known = {
            value: array
            for name, arrays in given.items()
            for value, array in zip(self.names[name], arrays, strict=True)
        }

        def get(value: str) -> np.ndarray:
            if value not in known:
                part = self._giving[value]
                known.update(zip(part["outputs"], self._run(part, [*map(get, part["inputs"])])))
            return known[value]

        return [[*map(get, self.names[name])] for name in wanted]

    def load(self, *wanted: str) -> None:
        """Now, all that these names rest on; by default everything."""
        needed = {value for name in wanted for value in self.names[name]}
        for part in reversed(self._parts):
            if not wanted or not needed.isdisjoint(part["outputs"]):
                needed.update(part["inputs"])
                self._session(part)

    def load_ahead(self, *wanted: str) -> None:
        """The same on another thread, last graph first. One that fails will fail again when it is run."""

        def load() -> None:
            with suppress(LidError):
                self.load(*wanted)

        threading.Thread(target=load, name="lid graphs").start()

    def _run(self, part: Mapping[str, Any], inputs: list[np.ndarray]) -> Sequence[np.ndarray]:
        run = self._session(part).run
        if not part["in_chunks"]:
            return run(None, {f"in{at}": array for at, array in enumerate(inputs)})
        sequence, size = inputs[0], int(inputs[1])
        results = [
            run(None, {"in0": sequence[first : first + size]}) for first in range(0, len(sequence), size)
        ]
        return [*map(np.concatenate, zip(*results))]

    def _session(self, part: Mapping[str, Any]) -> onnxruntime.InferenceSession:
        name = part["file"]
        with self._locks[name]:
            if name not in self._sessions:
                is_large = part["weights"] >= _MANY_WEIGHTS
                self._sessions[name] = session(self._folder / Path(name).name, is_large, part["in_int8"])
        return self._sessions[name]
