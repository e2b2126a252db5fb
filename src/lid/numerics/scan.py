"""Recurrences over time in O(log steps) tensor operations, by a parallel prefix scan."""

from collections.abc import Callable

import torch
from torch import Tensor

Elements = tuple[Tensor, ...]


def scan(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Every prefix of an associative ``combine(earlier, later)`` along axis 1."""
    steps = elements[0].shape[1]
    if steps < 2:
        return elements
    # Neighbours are combined, and the half as many pairs scanned: that gives the prefixes at odd steps.
    pairs = combine(_sliced(elements, slice(0, steps - 1, 2)), _sliced(elements, slice(1, None, 2)))
    odd = scan(combine, pairs)
    # A prefix at an even step is the one before it and one more element.
    even = combine(_sliced(odd, slice((steps - 1) // 2)), _sliced(elements, slice(2, None, 2)))
    results = tuple(torch.empty_like(element) for element in elements)
    for result, element, odd_part, even_part in zip(results, elements, odd, even):
        result[:, 0] = element[:, 0]
        result[:, 1::2] = odd_part
        result[:, 2::2] = even_part
    return results


def _sliced(elements: Elements, steps: slice) -> Elements:
    return tuple(element[:, steps] for element in elements)


def linear_recurrence(decay: Tensor, drive: Tensor) -> Tensor:
    """``y[t] = decay[t] * y[t-1] + drive[t]`` from ``y[-1] = 0``. Both are (batch, steps, ...)."""

    def combine(earlier: Elements, later: Elements) -> Elements:
        earlier_decay, earlier_drive = earlier
        later_decay, later_drive = later
        return earlier_decay * later_decay, torch.addcmul(later_drive, earlier_drive, later_decay)

    return scan(combine, (decay, drive))[1]


def two_state_odds(evidence: Tensor, mask: Tensor, switch: float, best_path: bool) -> Tensor:
    """Log odds (batch, steps) of state 1 in a two-state HMM, given all the evidence.

    ``evidence`` is each step's log-likelihood ratio and ``switch`` the log odds of changing state. With
    ``best_path`` paths are maximised instead of summed, so the sign of the result is Viterbi's path.
    """
    add = torch.maximum if best_path else torch.logaddexp
    emission = torch.stack([torch.zeros_like(evidence), evidence * mask], dim=2)
    transition = switch * (1 - torch.eye(2, device=evidence.device))

    def combine(earlier: Elements, later: Elements) -> Elements:
        """The product of 2 x 2 matrices in the log domain, scaled so that it cannot overflow."""
        (first,) = earlier
        (second,) = later
        product = add(first[..., :, :1] + second[..., :1, :], first[..., :, 1:] + second[..., 1:, :])
        return (product - product.amax((2, 3), keepdim=True),)

    def forward_odds(emission: Tensor) -> Tensor:
        (paths,) = scan(combine, (transition + emission[:, :, None],))
        arriving = add(paths[:, :, 0], paths[:, :, 1])
        return arriving[..., 1] - arriving[..., 0]

    backward_odds = forward_odds(emission.flip(1)).flip(1)
    return forward_odds(emission) + backward_odds - emission[..., 1]  # each pass counted the step itself
