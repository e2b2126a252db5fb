"""The calls to CUDA by which work is captured as a graph. The callers decide what to capture, and when."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch

from lid.support.devices import memory_of

Work = Callable[[], None]


class CudaGraphs:
    """Graphs that share their memory, so they must run in turn and leave their results elsewhere.

    ``guarded`` is for work that may wait for the card, as a plug-in's may. No other thread may then wait.
    """

    def __init__(self, device: torch.device, guarded: bool = True) -> None:
        self._guarded = guarded
        self._device = device
        self._stream = torch.cuda.Stream(device)
        self._pool = torch.cuda.graph_pool_handle()

    def warm_up(self, work: Work) -> None:
        """Do ``work`` on the stream of the captures, for which cuBLAS and cuDNN then set themselves up."""
        with self._on_own_stream():
            work()

    def capture(self, work: Work) -> Work:
        """A function that replays ``work``, of which the card has done nothing yet."""
        graph = torch.cuda.CUDAGraph()
        generator = torch.cuda.default_generators[self._stream.device_index]
        sound_state = generator.clone_state()
        torch.cuda.synchronize(self._device)
        if torch.cuda.memory_reserved(self._device) > memory_of(self._device) / 2:
            torch.cuda.empty_cache()  # the graph cannot use what eager steps have left in reserve
        try:
            with self._on_own_stream(), _without_collecting():
                # By thread, since others go on pinning batches, and NCCL's keeps asking about its events.
                graph.capture_begin(self._pool, capture_error_mode="thread_local")
                try:
                    with _refusing_to_wait() if self._guarded else nullcontext():
                        work()
                finally:
                    graph.capture_end()
        except Exception:
            # A capture that CUDA has ended can leave the generator refusing every later draw.
            generator.graphsafe_set_state(sound_state)
            raise
        return graph.replay

    @contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        usual = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(usual)
        try:
            with torch.cuda.stream(self._stream):
                yield
        finally:
            usual.wait_stream(self._stream)


@contextmanager
def _refusing_to_wait() -> Iterator[None]:
    """Makes torch raise before it waits for the card. CUDA's own refusal would spoil the capture's end."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The collector might destroy an earlier graph, which CUDA does not allow during a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
