from contextlib import contextmanager

import pytest
import torch
from waits import RecordedGraphs

from lid import doctor
from lid.cli.main import main
from lid.core.registry import STAGES, stage_class
from lid.doctor import probes
from lid.support.devices import CPU
from lid.training import replay
from lid.training.precision import mixed_precision, recurrent_layers_in_float32


def only(monkeypatch, *kinds):
    monkeypatch.setattr(probes, "PROBES", [probe for probe in probes.PROBES if probe.kind in kinds])


def test_every_registered_stage_is_probed():
    assert sorted(probe.kind for probe in probes.PROBES) == sorted(STAGES)


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (lambda values: values, "ok"),
        (lambda values: values * 1.02, "cepstra: differs from the CPU"),
        (lambda values: values * torch.nan, "cepstra: differs from the CPU"),
        (lambda values: values.view(7, 7, 7, 7), "cepstra: RuntimeError"),
    ],
)
def test_a_wrong_or_failing_kernel_is_found_and_the_rest_goes_on(monkeypatch, capsys, fault, verdict):
    only(monkeypatch, "cepstra", "energy_detector")
    stage = stage_class("cepstra")
    forward = stage.forward
    calls = []

    def faulty_on_the_device(self, audio):
        result = forward(self, audio)
        calls.append(1)
        return result.with_values(fault(result.values)) if len(calls) > 2 else result

    monkeypatch.setattr(stage, "forward", faulty_on_the_device)
    assert main(["doctor", "--device", "cpu"]) == (verdict != "ok")
    shown = capsys.readouterr().out
    assert verdict in shown
    assert f"torch {torch.__version__}" in shown
    assert next(line for line in shown.splitlines() if "energy_detector" in line).split()[-1] == "ok"


@pytest.mark.parametrize("seed", [0, 2, 4])  # each processor rounds in its own way, as if by another seed
def test_bfloat16_gradients_differ_by_rounding_and_pass(monkeypatch, seed):
    @contextmanager
    def as_on_a_card(network, device, dtype):
        with mixed_precision(network, device, dtype), recurrent_layers_in_float32(network, device):
            yield

    monkeypatch.setattr("lid.doctor.trials.mixed_precision", as_on_a_card)
    manual_seed = torch.manual_seed
    monkeypatch.setattr(torch, "manual_seed", lambda _: manual_seed(seed))
    only(monkeypatch, "cepstra", "energy_detector", "speech_frames", "xvector", "segment_xvectors", "blstm")
    findings = [found for found in doctor.check_device(CPU, "bf16-mixed") if found.precision == "bfloat16"]
    assert [found.problem for found in findings] == ["", ""]
    assert all(found.relative_error > 1e-4 for found in findings)


def test_a_device_that_is_not_there(refused):
    assert "not available" in refused("doctor", "--device", "cuda:99")


@pytest.mark.slow
def test_every_network_that_says_so_can_be_replayed(monkeypatch):
    monkeypatch.setattr(replay, "CudaGraphs", RecordedGraphs)
    networks = {"neural_detector", "finetune", "ecapa", "xvector", "blstm", "xvector_blstm", "hgru"}
    inputs = ("cepstra", "log_mel", "energy_detector", "speech_frames", "whisper", "segment_xvectors")
    only(monkeypatch, *networks, *inputs)
    problems = {found.work: found.problem for found in doctor.check_device(CPU, "32-true", graphs=True)}
    assert {f"{kind}, replayed" for kind in networks} <= problems.keys()
    assert not any(problems.values())


@pytest.mark.parametrize(("has_it", "floats"), [(True, "bfloat16 on crops"), (False, "float32\n")])
def test_it_names_the_floats_that_auto_trains_in(monkeypatch, capsys, has_it, floats):
    only(monkeypatch)
    monkeypatch.setattr("lid.cli.doctor.has_bfloat16", lambda device: has_it)
    assert main(["doctor", "--device", "cpu"]) == 0
    assert f"networks train in {floats}" in capsys.readouterr().out
