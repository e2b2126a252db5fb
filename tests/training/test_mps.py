"""Identification, training and the doctor on a device that refuses what Apple's MPS refuses."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
from builders import ROOT, TINY, TINY_PHONES, bursts
from torch.utils import backend_registration

from lid.core.registry import STAGES, stage_class

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="the stand-in device needs a later torch",
    ),
]
FIXTURES = ROOT / "tests" / "fixtures"
CHECKPOINTS = sorted(FIXTURES.glob("*.ckpt"))
WHISPER = f"frontend.model={FIXTURES / 'whisper'}"
SYSTEMS = sorted(path.stem for path in (ROOT / "conf" / "system").glob("*.yaml"))
OVERRIDES = {
    "whisper-lid": [WHISPER],
    "encoder-probe": [WHISPER],
    "finetune": [WHISPER, "system.classifier.recipe.epochs=1", "frontend.layers=[1]"],
    "auto": [WHISPER, "system.search.back_ends=[lda]", "system.search.folds=2"],
    "ecapa": ["system.sizes.small={channels:8,groups:2,joined:8,bottleneck:4,dim:8,epochs:1}"],
    "hgru": ["test=true"],
    "ready": [WHISPER],
    "prsvm-parallel": ["system.members=[prsvm,'prsvm system.counts.order=2']"],
    "i-gaussian": ["speech=neural", "frontend=plp-rasta-sdc", "frontend.normalise=[warp,sliding]"],
}

# Evaluates each expression on the device, and prints its value or its error by name.
DRIVER = """
import contextlib, io, json, sys, traceback
import torch, lid
from fake_mps import fake_mps, like_cuda, train_on
from lid.cli.main import main

def identified(model, clip, encoder):
    models = [lid.load(model, device=name, encoder=encoder) for name in ("cpu", "fake")]
    return [one.identify(clip, timeline=True).log_likelihoods for one in models]

def checked(as_cuda):
    from lid.doctor import check_device
    with like_cuda() if as_cuda else contextlib.nullcontext():
        return {found.work: [found.device, found.problem] for found in check_device(device, "32-true")}

def operations_in_fits():
    # How many operations the device does, and how many numbers are read from it one by one.
    import fake_mps
    from lid.numerics.optimise import minimise
    from lid.stages.selection.probes import logistic
    seen, dispatch = [], fake_mps.dispatch
    def counted(work):
        seen.clear()
        work()
        return [len(seen), seen.count("_local_scalar_dense")]
    def noting(operation, arguments, options):
        if any(isinstance(one, fake_mps.OnFake) for one in arguments):
            seen.append(operation.overloadpacket.__name__)
        return dispatch(operation, arguments, options)
    points, weights = torch.randn(40, 30).to(device), torch.zeros(30).to(device)
    products, labels = points @ points.T + torch.eye(40).to(device), (torch.arange(40) % 2).to(device)
    fake_mps.dispatch = noting
    try:
        return [
            counted(lambda: logistic(products, labels, 0.01)),
            counted(lambda: minimise(lambda: (points @ weights - labels).square().sum(), [weights], 10)),
        ]
    finally:
        fake_mps.dispatch = dispatch

outcomes = {}
with fake_mps() as device, contextlib.redirect_stdout(sys.stderr):
    train_on(device)
    for name, expression in json.load(sys.stdin).items():
        try:
            outcomes[name] = {"value": eval(expression)}
        except Exception:
            outcomes[name] = {"error": traceback.format_exc()}
print(json.dumps(outcomes))
"""
REFUSALS = {
    "float64": "torch.ones(2, device=device).double()",
    "two devices": "torch.ones(2, device=device) + torch.ones(2)",
    "no kernel": "torch.special.ndtri(torch.ones(2, device=device))",
    "needs .cpu()": "torch.ones(2, device=device).numpy()",
}


def on_fake(expressions):
    command = [sys.executable, "-c", DRIVER]
    here = Path(__file__).parent
    done = subprocess.run(command, input=json.dumps(expressions), cwd=here, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    return {name: outcome | {"log": done.stderr} for name, outcome in outcomes.items()}


def value_of(outcome):
    assert "error" not in outcome, outcome["error"]
    return outcome["value"]


def training(system, folder, *more):
    arguments = [
        "train",
        "data.demo_clips=1",
        *TINY,
        *TINY_PHONES,
        f"system={system}",
        f"output_dir={folder}",
        "data.max_train_clips=2",
        "test=false",
    ]
    return f"main({[*arguments, *more]!r})"


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """One process for all, since importing takes longer than most cases."""
    clip, encoder = str(FIXTURES / "clip.flac"), str(FIXTURES / "whisper")
    expressions = {path.stem: f"identified({str(path)!r}, {clip!r}, {encoder!r})" for path in CHECKPOINTS}
    expressions |= {"mps": "checked(as_cuda=False)", "cuda": "checked(as_cuda=True)"}
    expressions["fits"] = "operations_in_fits()"
    # A network with a loss of its own, then stages that run beside it on the CPU.
    expressions["training"] = training("prsvm", tmp_path_factory.mktemp("run"))
    return on_fake(expressions | REFUSALS)


@pytest.mark.parametrize("refusal", REFUSALS)
def test_the_fake_device_refuses(outcomes, refusal):
    assert refusal in outcomes[refusal]["error"].splitlines()[-1]


@pytest.mark.parametrize("name", [path.stem for path in CHECKPOINTS])
def test_a_checkpoint_scores_as_on_the_cpu(outcomes, name):
    on_cpu, on_device = value_of(outcomes[name])
    assert on_cpu
    # An encoder's frames are rounded to half precision, and this one's projection magnifies a last bit.
    assert on_device == pytest.approx(on_cpu, abs=1e-2 if name == "encoder" else 2e-3)


def test_a_small_fit_leaves_the_device_and_a_large_one_keeps_its_bookkeeping_off_it(outcomes):
    (small, _), (large, numbers_read) = value_of(outcomes["fits"])
    assert small < 5 < 100 < large
    assert numbers_read == 0


def test_training_succeeds(outcomes):
    assert value_of(outcomes["training"]) == 0, outcomes["training"]["log"]


@pytest.mark.parametrize("like", ["mps", "cuda"])
def test_every_registered_stage_is_fitted_and_run_on_the_device(outcomes, like):
    findings = value_of(outcomes[like])
    assert {work: problem for work, (_, problem) in findings.items() if problem} == {}
    beside = {kind for kind in STAGES if like == "mps" and stage_class(kind).needs_float64}
    assert {kind: findings[kind][0] for kind in STAGES} == {
        kind: "cpu" if kind in beside else "fake" for kind in STAGES
    }


def test_every_system_trains(tmp_path):
    soundfile.write(tmp_path / "hiss.wav", bursts(2), 16_000)
    soundfile.write(tmp_path / "music.wav", bursts(2), 16_000)
    overrides = OVERRIDES | {"ready": [*OVERRIDES["ready"], f"augment.noise_dir={tmp_path}"]}
    overrides["ready-large"] = [*overrides["ready"], f"system.larger.model={FIXTURES / 'whisper'}"]
    found = on_fake({name: training(name, tmp_path / name, *overrides.get(name, [])) for name in SYSTEMS})
    failed = {
        name: outcome.get("error", "refused") for name, outcome in found.items() if outcome.get("value") != 0
    }
    log = next(iter(found.values()))["log"]
    assert not failed, "\n".join([*(f"{name}: {error}" for name, error in failed.items()), log])
