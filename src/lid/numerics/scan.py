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
    pairs = combine(tuple(e[:, 0 : steps - 1 : 2] for e in elements), tuple(e[:, 1::2] for e in elements))
    odd = scan(combine, pairs)
    even = combine(tuple(o[:, : (steps - 1) // 2] for o in odd), tuple(e[:, 2::2] for e in elements))
    results = tuple(torch.empty_like(element) for element in elements)
    for result, element, odd_part, even_part in zip(results, elements, odd, even):
        result[:, 0], result[:, 1::2], result[:, 2::2] = element[:, 0], odd_part, even_part
    return results


def linear_recurrence(decay: Tensor, drive: Tensor) -> Tensor:
    """``y[t] = decay[t] * y[t-1] + drive[t]`` from ``y[-1] = 0``. Both are (batch, steps, ...)."""
    return scan(lambda a, b: (a[0] * b[0], torch.addcmul(b[1], a[1], b[0])), (decay, drive))[1]


def two_state_odds(evidence: Tensor, mask: Tensor, switch: float, best_path: bool) -> Tensor:
    """Log odds (batch, steps) of state 1 in a two-state HMM, given all the evidence.

    ``evidence`` is each step's log-likelihood ratio and ``switch`` the log odds of changing state. With
    ``best_path`` paths are maximised instead of summed, so the sign of the result is Viterbi's path.
    """
    add = torch.maximum if best_path else torch.logaddexp
    emission = torch.stack([torch.zeros_like(evidence), evidence * mask], dim=2)
    transition = switch * (1 - torch.eye(2, device=evidence.device))

    def combine(earlier: Elements, later: Elements) -> Elements:
        first, second = earlier[0], later[0]
        product = add(first[..., :, :1] + second[..., :1, :], first[..., :, 1:] + second[..., 1:, :])
        return (product - product.amax((2, 3), keepdim=True),)

    def forward_odds(emission: Tensor) -> Tensor:
        (paths,) = scan(combine, (transition + emission[:, :, None],))
        arriving = add(paths[:, :, 0], paths[:, :, 1])
        return arriving[..., 1] - arriving[..., 0]

    return forward_odds(emission) + forward_odds(emission.flip(1)).flip(1) - emission[..., 1]
