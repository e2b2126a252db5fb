"""How much a device is given at once, and in which shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

_CPU_SECONDS = 120  # one piece of a long recording; more would only leave the processor's caches
_SECONDS_A_GIB = 30  # of a card's memory
_MOST_ITEMS = 256


@dataclass(frozen=True)
class BatchPolicy:
    """A batch holds at most ``seconds`` of padded audio in at most ``items`` items, or else one item.

    With ``fixed_shapes`` batches are padded to a few shapes, since a GPU's libraries plan anew for each.
    """

    seconds: float = _CPU_SECONDS
    items: int = _MOST_ITEMS
    fixed_shapes: bool = False

    @classmethod
    def for_gpu(cls, memory_bytes: int) -> "BatchPolicy":
        """For a GPU with so much memory."""
        return cls(max(_CPU_SECONDS, _SECONDS_A_GIB * round(memory_bytes / 2**30)), fixed_shapes=True)

    def halved(self) -> "BatchPolicy":
        """For a device that has run out of memory."""
        return replace(self, seconds=self.seconds / 2, items=max(1, self.items // 2))

    def padded(self, steps: int) -> int:
        """The length of a batch whose longest item has ``steps``."""
        return bucket_length(steps) if self.fixed_shapes else steps

    def groups(self, sizes: Sequence[int], rate: float) -> list[list[int]]:
        """The numbers of items of ``sizes`` steps, at ``rate`` steps a second, in batches of similar size.

        With fixed shapes a batch has a power of two items, for which the last one repeats its shortest.
        """
        budget = round(self.seconds * rate)
        if not self.fixed_shapes:
            return group_by_budget(sizes, budget, self.items)
        longest_first = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
        groups = []
        taken = 0
        while taken < len(sizes):
            room = max(1, min(self.items, budget // self.padded(sizes[longest_first[taken]])))
            group = longest_first[taken : taken + (1 << room.bit_length() - 1)]
            taken += len(group)
            count = 1 << (len(group) - 1).bit_length()
            groups.append(group + group[-1:] * (count - len(group)))
        return groups


def bucket_length(steps: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16...: two lengths to each doubling."""
    unit = 1 << max(0, steps.bit_length() - 2)
    return max(1, -(-steps // unit) * unit)


def group_by_budget(sizes: Sequence[int], budget: int, most: int) -> list[list[int]]:
    """Indices in groups of similar size, each with at most ``budget`` steps once padded."""
    groups: list[list[int]] = []
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        grown = len(groups[-1]) + 1 if groups else 1  # the sizes ascend, so this item sets the padding
        if not groups or grown > most or grown * sizes[index] > budget:
            groups.append([])
        groups[-1].append(index)
    return groups
