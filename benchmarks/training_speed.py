"""Time a training step of the x-vector and of ECAPA-TDNN beside SpeechBrain's, at the same sizes.

    python benchmarks/training_speed.py [--threads 2] [--publish]

It needs speechbrain. Both get the same crops and threads, every frame of them, and AdamW with clipping.
SpeechBrain runs in float32 and in bfloat16, and its faster time counts. The last column is lid's whole
default step at that size: its distortions, Muon, and frames 20 ms apart.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pages import publish, table
from speechbrain.lobes.models import ECAPA_TDNN, Xvector
from speechbrain.nnet.losses import AdditiveAngularMargin, LogSoftmaxWrapper
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Bands, Context, Examples, Network, Spec
from lid.stages.encoders.ecapa import Ecapa
from lid.stages.encoders.pooling import PooledRecipe
from lid.stages.networks.classifier import ClassifierRecipe
from lid.stages.networks.tdnn import XVector
from lid.support.devices import CPU, has_bfloat16
from lid.training.step import TrainStep

BANDS = 60
LANGUAGES = tuple(map(str, range(14)))
CROPS = 64
FRAMES = 200
CONTEXT = Context((Spec(BANDS, 100, bands=Bands(BANDS, 16_000, centred=True)),), LANGUAGES, LANGUAGES)
DEFAULTS = {
    "muon": True,
    "warp": 0.2,
    "tempo": 0.15,
    "noise_floor": 0.5,
    "band_mask": 0.2,
    "time_mask": 0.1,
    "recentre": True,
}
SIZES = {
    "x-vector, small": {"width": 160, "pooled": 384, "dim": 128},
    "x-vector, paper": {"width": 512, "pooled": 1500, "dim": 512},
    "ECAPA, small": {"channels": 128, "groups": 4, "joined": 384, "bottleneck": 32, "dim": 128},
    "ECAPA, 512 channels": {"channels": 512, "groups": 8, "joined": 1536, "bottleneck": 128, "dim": 192},
    "ECAPA, 1024 channels": {"channels": 1024, "groups": 8, "joined": 1536, "bottleneck": 128, "dim": 192},
}

Step = Callable[[], None]


def random_crops(count: int, frames: int, device: torch.device) -> Examples:
    lengths = torch.full((count,), frames)
    batch = Batch(
        torch.randn(count, frames, BANDS), lengths, torch.zeros(count, frames), lengths / 100, even=True
    )
    return Examples((batch,), torch.randint(len(LANGUAGES), (count,)), torch.arange(count)).to(device)


def ours(size: dict[str, int], as_default: bool = False, hop: float | None = None) -> Network:
    recipe = DEFAULTS if as_default else {}
    if "width" in size:
        return XVector(CONTEXT, **size, norm="batch", hop_seconds=hop, recipe=ClassifierRecipe(**recipe))
    return Ecapa(CONTEXT, **size, hop_seconds=hop, recipe=PooledRecipe(**recipe))


def our_step(name: str, examples: Examples, compiled: bool = False, **settings: Any) -> Step:
    """The step of ``lid train`` on the examples' device."""
    device = examples.labels.device
    dtype = torch.bfloat16 if has_bfloat16(device) else torch.float32
    network = ours(SIZES[name], **settings).to(device).train()
    step = TrainStep(network, name, device, dtype, graphs=device.type == "cuda")
    if compiled:
        step.compile()
    return partial(step, examples, 1e-3)


def their_steps(name: str, examples: Examples) -> dict[str, Step]:
    """In float32, and in bfloat16 where the device has it."""
    device = examples.labels.device
    network, loss = theirs(SIZES[name], examples.inputs[0].values, examples.labels)
    optimizer = torch.optim.AdamW(network.to(device).train().parameters())

    def step(half: bool) -> None:
        with torch.autocast(device.type, torch.bfloat16, enabled=half):
            value = loss()
        optimizer.zero_grad()
        value.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 5.0)
        optimizer.step()

    return {f"peer {half}": partial(step, half) for half in {False, has_bfloat16(device)}}


def theirs(size: dict[str, int], crops: Tensor, labels: Tensor) -> tuple[nn.Module, Callable[[], Tensor]]:
    """SpeechBrain's network, and its loss."""
    dim = size["dim"]
    if "width" in size:
        widths = [*[size["width"]] * 4, size["pooled"]]
        embed = Xvector.Xvector(tdnn_channels=widths, lin_neurons=dim, in_channels=BANDS)
        classify = Xvector.Classifier([len(crops), 1, dim], lin_neurons=dim, out_neurons=len(LANGUAGES))
        network = nn.Sequential(embed, classify)
        return network, lambda: nn.functional.nll_loss(network(crops)[:, 0].float(), labels)
    embed = ECAPA_TDNN.ECAPA_TDNN(
        BANDS,
        channels=[*[size["channels"]] * 4, size["joined"]],
        attention_channels=size["bottleneck"],
        se_channels=size["bottleneck"],
        res2net_scale=size["groups"],
        lin_neurons=dim,
    )
    network = nn.Sequential(embed, ECAPA_TDNN.Classifier(dim, out_neurons=len(LANGUAGES)))
    with_margin = LogSoftmaxWrapper(AdditiveAngularMargin(margin=0.2, scale=30))
    return network, lambda: with_margin(network(crops).float(), labels[:, None])


def median_seconds(steps: dict[str, Step], repeats: int) -> dict[str, float]:
    """They take turns, so that a busy moment falls on all alike. The first round is not counted."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(repeats + 1):
        for name, step in steps.items():
            began = time.perf_counter()
            step()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(found[1:]) for name, found in times.items()}


def row(name: str, repeats: int) -> list[str]:
    examples = random_crops(CROPS, FRAMES, CPU)
    steps = {"lid": our_step(name, examples), "default": our_step(name, examples, as_default=True, hop=0.02)}
    seconds = median_seconds(steps | their_steps(name, examples), repeats)
    own, (peer, _) = ours(SIZES[name]), theirs(SIZES[name], examples.inputs[0].values, examples.labels)
    counts = [sum(part.numel() for part in network.parameters()) / 1e6 for network in (own, peer)]
    shown = {label: f"{1000 * found:.0f} ms" for label, found in seconds.items()}
    fastest_peer = min(found for label, found in seconds.items() if label.startswith("peer"))
    return [
        name,
        "{:.2f}; {:.2f}".format(*counts),
        shown["lid"],
        shown["peer False"],
        shown.get("peer True", "–"),
        f"{fastest_peer / seconds['lid']:.2f}",
        shown["default"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=SIZES, default=list(SIZES)[:-1])
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    header = ["Network", "Million weights: lid; SpeechBrain", "lid", "SpeechBrain, float32"]
    header += ["SpeechBrain, bfloat16", "Times as fast", "lid's default step"]
    text = table(header, [row(name, options.repeats) for name in options.only])
    if options.publish:
        publish("../benchmarks/README.md", "training step", text)
    else:
        print(text)


if __name__ == "__main__":
    main()
