"""A recording that misbehaves in the worker that reads it. A worker imports this, so it needs no torch."""

import faulthandler
import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Unruly:
    name: str
    mark: Path | None = None
    file_bytes = 1

    def pieces(self, sample_rate, warnings=None):
        yield np.ones(10, np.float32)
        is_first_time = self.mark and not self.mark.exists()
        if self.mark:
            self.mark.touch()
        if self.name == "crashes":
            import resource

            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.kill(os.getpid(), signal.SIGSEGV)
        elif self.name == "is killed" or (self.name == "is killed once" and is_first_time):
            os.kill(os.getpid(), signal.SIGKILL)
        elif self.name == "prints":
            os.write(1, b"a decoder's chatter")
        elif self.name == "raises":
            raise ZeroDivisionError
        elif self.name == "hangs":
            time.sleep(600)
        elif self.name == "checks for torch":
            import lid.augment.waveforms  # noqa: F401

            assert "torch" not in sys.modules
        while self.name == "never ends":
            yield np.ones(10, np.float32)
