"""The sizes of batches, and the number of decoding processes, that suit a device."""

import torch

from lid.audio.feed.batching import BatchPolicy
from lid.support.devices import memory_of

_MOST_DECODERS = 32  # each has two pipes and up to 0.5 GB of noise recordings


def batch_policy(device: torch.device) -> BatchPolicy:
    """The sizes of batches that suit ``device``."""
    return BatchPolicy() if device.type == "cpu" else BatchPolicy.for_gpu(memory_of(device))


def decoder_count(device: torch.device, cores: int) -> int:
    """Beside a GPU one core is left to drive it."""
    free = min(cores, torch.get_num_threads()) if device.type == "cpu" else cores - 1
    return max(1, min(free, _MOST_DECODERS))
