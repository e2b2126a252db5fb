from itertools import combinations

import torch
from builders import InMemory, context, vectors

from lid.stages.whisper import heads as whisper_heads
from lid.stages.whisper.heads import WhisperWithHead, source_spread


def test_the_spread_between_sources_equals_a_loop_over_pairs():
    points, labels, sources = torch.randn(200, 4), torch.randint(3, (200,)), torch.randint(3, (200,))
    sources[labels == 2] = 0
    gaps = [
        points[(labels == label) & (sources == a)].mean(0)
        - points[(labels == label) & (sources == b)].mean(0)
        for label in (0, 1)
        for a, b in combinations(range(3), 2)
    ]
    torch.testing.assert_close(source_spread(points, labels, sources), sum(g.outer(g) for g in gaps) / 6)
    assert not source_spread(points, labels, torch.zeros_like(sources)).any()


def planted(labels, sources):
    """Whisper knows a, b, c and z, and takes x for a. The last feature tells only the source."""
    logits = 6 * torch.eye(4)[labels % 3] + torch.randn(len(labels), 4)
    points = torch.cat([1.5 * torch.eye(4)[labels], 6.0 * sources[:, None]], 1) + 0.3 * torch.randn(
        len(labels), 5
    )
    return vectors(torch.ones(len(labels), 1)), vectors(logits), vectors(points)


def test_the_head_adds_a_language_and_does_not_take_a_source_for_one(monkeypatch):
    monkeypatch.setattr(whisper_heads, "whisper_codes", lambda _: list("abcz"))
    labels = torch.arange(4).repeat(60)
    # b and c are met in both sources, a only in the first and x only in the second.
    sources = torch.where(labels % 3 == 0, labels // 3, torch.arange(240) // 120)
    data = InMemory(*planted(labels, sources), labels=labels, source=[*map(str, sources.tolist())])
    head = WhisperWithHead(context(1, 4, 5, languages="abcx"))
    head.fit(data)
    assert head.columns == tuple("abcxz")
    scores = head(*planted(labels, 1 - sources)).vectors
    assert (scores.argmax(1) == labels).float().mean() > 0.95
