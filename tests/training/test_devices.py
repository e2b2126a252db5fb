"""Devices that this machine may lack.

While a stage runs, new tensors default to the meta device. Its inputs and weights are on the CPU, which thus
plays the accelerator: a tensor made without the inputs' device meets them and fails, as it would on a GPU.
"""

import pytest
import soundfile
import torch
from builders import ROOT, TINY, TINY_PHONES, InMemory, context
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lid
from lid.cli.main import main
from lid.core import checkpoint
from lid.core.batch import Batch
from lid.core.registry import STAGES, stage_class
from lid.core.stage import ClosedForm, EmStage, Network
from lid.numerics import spectra
from lid.stages.ivector import packed
from lid.support.devices import device_for

FIXTURES = ROOT / "tests" / "fixtures"
CHECKPOINTS = sorted(FIXTURES.glob("*.ckpt"))
# Fitting these reads manifest columns or the noise folder, or needs targets of its own.
NOT_REFITTED = ("whisper_with_head", "ready_head", "unknown_language", "probe_search", "speech_gate")
NOT_REFITTED += ("phone_recogniser", "neural_detector", "two_opinions")


class Watch(TorchDispatchMode):
    """Fails on any operation that touches the default device, and notes the use of float64."""

    float64 = False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        tensors = [
            leaf for leaf in tree_leaves((arguments, options, result)) if isinstance(leaf, torch.Tensor)
        ]
        assert not any(tensor.is_meta for tensor in tensors), (
            f"{operation} used a tensor on the default device"
        )
        self.float64 |= any(tensor.dtype == torch.float64 and tensor.dim() for tensor in tensors)
        return result


def watched(stage, work):
    with torch.device("meta"), Watch() as watch:
        result = work()
    assert stage.needs_float64 or not watch.float64, f"{type(stage).__name__} uses float64, which MPS lacks"
    return result


def refit(stage, data):
    if isinstance(stage, Network):
        stage.train().loss(data.examples).value.backward()
    elif isinstance(stage, EmStage):
        totals = stage.new_totals()
        stage.accumulate(totals, *data.examples.inputs)
        stage.update(totals)
    else:
        stage.fit(data)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: path.stem)
def test_every_stage_computes_on_the_device_of_its_inputs(path):
    chain, wave = (
        checkpoint.load(path, FIXTURES / "whisper"),
        torch.from_numpy(soundfile.read(FIXTURES / "clip.flac", dtype="float32")[0]),
    )
    known = {"audio": Batch.of_waveforms([wave[500 * n :] for n in range(15)], 16_000)}
    labels = torch.arange(15) % 5
    spectra.mel_filters.cache_clear()
    packed._positions.cache_clear()
    for name, node in chain.nodes.items():
        inputs = [known[source] for source in node.inputs]
        if node.kind == "finetune":
            node.stage.tuned_layers(wave.device)  # it lays them out on the meta device before it reads them
        with torch.no_grad():
            outputs = watched(node.stage, lambda: node.stage.run(*inputs))  # noqa: B023
        known |= {f"{name}.{output}".rstrip("."): batch for output, batch in outputs.items()}
        loose = [
            key
            for module in node.stage.modules()
            for key, value in vars(module).items()
            if torch.is_tensor(value)
        ]
        assert not loose, f"{loose} would stay behind when {node.kind} is moved"
    for node in reversed(chain.nodes.values()):
        if isinstance(node.stage, ClosedForm | EmStage | Network) and node.kind not in NOT_REFITTED:
            data = InMemory(
                *(known[source] for source in node.inputs),
                labels=labels,
                language=[chain.classes[n] for n in labels],
            )
            with torch.set_grad_enabled(isinstance(node.stage, Network)):
                watched(node.stage, lambda: refit(node.stage, data))  # noqa: B023


def test_the_fixtures_cover_the_stages():
    covered = {stage["stage"] for path in CHECKPOINTS for stage in torch.load(path)["stages"]}
    assert STAGES.keys() - covered == {
        "hub_ctc",
        "hub_encoder",
        "posterior_archive",
        "pca",
        "whisper_detection",
    }


def test_the_watch_catches_a_stray_tensor():
    inputs = torch.ones(3)
    with pytest.raises((AssertionError, RuntimeError), match="device"):
        watched(stage_class("mean")(context(1)), lambda: inputs + torch.arange(3))


def test_float64_stages_stay_on_the_cpu_beside_mps():
    stages = [stage_class(kind)(context(4)) for kind in ("ubm", "xvector")]
    assert [device_for(stage, torch.device("mps")).type for stage in stages] == ["cpu", "mps"]
    assert [device_for(stage, torch.device("cuda")).type for stage in stages] == ["cuda", "cuda"]


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("system", ["i-lda-svm", "i-blstm", "hgru", "senone-joint", "prsvm"])
def test_on_a_gpu(system, tmp_path):
    overrides = [*TINY, *TINY_PHONES, "data.demo_clips=1", f"system={system}", "trainer.accelerator=gpu"]
    assert main(["train", *overrides, f"cache_dir={tmp_path}", f"output_dir={tmp_path}"]) == 0
    on_gpu, on_cpu = (
        lid.load(tmp_path / "model.ckpt", device=device).identify(FIXTURES / "clip.flac")
        for device in ("gpu", "cpu")
    )
    assert on_gpu.probabilities == pytest.approx(on_cpu.probabilities, abs=1e-2)
