"""Stages from outside the package: registered in a notebook or a script, or installed as a plug-in."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import textwrap
import tomllib
import types

import numpy as np
import pytest
import torch
from builders import ROOT, TINY, context, sequences

import lid
from lid.cli.main import main
from lid.core import plugins, registry
from lid.core.code import code_key

DEMO = ["data.demo_clips=1", *TINY]
EXAMPLE = ROOT / "examples" / "plugin"
CLIP = ROOT / "tests" / "fixtures" / "clip.flac"

NOTEBOOK = """
import torch, lid

@lid.register_stage("spread")
class Spread(lid.Stage):
    cached = True

    def __init__(self, context, power: float = 1.0):
        super().__init__(context)
        self.power = power
        self.ones = torch.ones(context.input.dim)  # neither a weight nor a buffer

    @property
    def specs(self):
        return {lid.MAIN: lid.Spec(self.context.input.dim)}

    def forward(self, frames):
        ones = self.ones.to(frames.values.device)
        return frames.with_vectors(frames.with_values(bend(frames.values) ** self.power * ones).mean())

FLOOR = 0.0

def bend(values):
    return values.abs().clamp(min=FLOOR)
"""
SPREAD = {
    "name": "spread",
    "vector": {"stage": "spread", "input": "frames"},
    "classifier": {"stage": "gaussian", "input": "vector"},
    "outputs": {"raw": "classifier", "embeddings": "vector"},
}


@pytest.fixture(autouse=True)
def _fresh_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    plugins.installed.cache_clear()
    yield
    plugins.installed.cache_clear()
    sys.modules.pop("lid_example", None)


def cell(source):
    """Runs code that has no file, as a notebook does."""
    namespace = {"__name__": "__main__"}
    exec(textwrap.dedent(source), namespace)
    return namespace


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Lays packages out as pip does, in a folder on the import path."""
    folder = tmp_path / "site, [ü]"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)

    def install(package, module, source=None, systems=()):
        about = folder / f"{package.replace('-', '_')}-0.1.dist-info"
        about.mkdir()
        (about / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 0.1\n")
        (about / "entry_points.txt").write_text(f"[lid.plugins]\nany = {module}\n")
        if source is None:
            shutil.copytree(EXAMPLE / module, folder / module)
        else:
            (folder / module / "conf" / "system").mkdir(parents=True)
            (folder / module / "__init__.py").write_text(source)
        for name in systems:
            write_system(folder / module / "conf", SPREAD | {"name": name})
        plugins.installed.cache_clear()
        return about

    return install


def write_system(folder, system):
    (folder / "system").mkdir(parents=True, exist_ok=True)
    text = "# @package _global_\n" + json.dumps({"system": system})
    (folder / "system" / f"{system['name']}.yaml").write_text(text)


def install_example(site):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    (module,) = project["entry-points"][plugins.GROUP].values()
    return site(project["name"], module)


def reused(run):
    stages = json.loads((run.folder / "training.json").read_text())["stages"]
    return {stage["stage"]: stage["reused"] for stage in stages}


def test_the_cache_serves_a_stage_until_its_code_changes(tmp_path):
    def train():
        return lid.train(system=SPREAD, output_dir=tmp_path, overrides=[*DEMO, "test=false"])

    cell(NOTEBOOK)
    first = train()
    notebook = cell("# the same cell, run again\n" + NOTEBOOK)
    assert reused(train())["classifier"]
    notebook["FLOOR"] = 0.5  # a constant of a helper, changed in another cell
    changed = train()
    assert not reused(changed)["classifier"]
    assert changed.dev_metrics["cross_entropy"] != first.dev_metrics["cross_entropy"]
    assert lid.extract(changed.model, [{"path": CLIP}])["clip"].min() >= 0.5


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("values.abs()", "values.relu()"),
        ("** self.power", "* self.power"),
        ("FLOOR = 0.0", "FLOOR = torch.zeros(1)"),
        ("cached = True", "cached = False"),
        ("def bend(values):", "@torch.no_grad()\ndef bend(values):"),
    ],
)
def test_any_edit_changes_the_key(old, new):
    assert code_key(cell(NOTEBOOK)["Spread"]) != code_key(cell(NOTEBOOK.replace(old, new))["Spread"])


def test_the_key_follows_the_authors_modules_and_wrapped_functions(monkeypatch):
    def key(power):
        helpers = types.ModuleType("helpers")
        source = f"import functools\n@functools.cache\ndef power(): return {power}"
        exec(source, vars(helpers))
        monkeypatch.setitem(sys.modules, "helpers", helpers)
        return code_key(cell("import helpers\nclass A:\n def f(self): return helpers.power()")["A"])

    assert key(2) == key(2) != key(3)


def test_a_loose_yaml_file_is_a_system_and_a_member(tmp_path, capsys):
    cell(NOTEBOOK)
    write_system(tmp_path / "conf", SPREAD)
    fusion = ["system=fusion", "system.members=[spread,'spread +system.vector.power=2']", "calibration=scale"]
    folders = ["--config-dir", str(tmp_path / "conf"), f"output_dir={tmp_path}"]
    assert main(["train", *folders, *DEMO, *fusion, "test=false"]) == 0
    stages = torch.load(tmp_path / "model.ckpt")["stages"]
    assert [stage["settings"]["power"] for stage in stages if stage["stage"] == "spread"] == [1, 2]
    assert lid.load(tmp_path / "model.ckpt").identify(CLIP).language

    registry._registered.clear()
    with pytest.raises(lid.LidError, match=r"'spread', from the class __main__.Spread.*register_stage"):
        lid.load(tmp_path / "model.ckpt")
    cell(NOTEBOOK.replace("self.power = power", "self.power = torch.nn.Parameter(torch.ones(1))"))
    with pytest.raises(lid.LidError, match="do not fit stage 'spread' as that is written now"):
        lid.load(tmp_path / "model.ckpt")


def test_a_loose_file_may_not_take_a_systems_name(tmp_path):
    write_system(tmp_path, SPREAD | {"name": "lstm"})
    with pytest.raises(lid.LidError, match="'lstm' is taken"):
        lid.train(system="lstm", config_dir=tmp_path, output_dir=tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("system: {name: mine}", "must start with the line"),
        ("# @package _global_\nsystem: {name: mine}", "needs a name and outputs"),
        ("system: {name: [", "Not valid YAML"),
    ],
)
def test_a_faulty_yaml_file(text, cause, tmp_path, refused):
    (tmp_path / "system").mkdir()
    (tmp_path / "system" / "mine.yaml").write_text(text)
    assert cause in refused("train", "system=mine", "--config-dir", tmp_path)
    assert main(["systems", "--config-dir", str(tmp_path)]) == 0


def test_the_example_plug_in(site, tmp_path, capsys):
    files = [path for path in EXAMPLE.rglob("*") if path.suffix in (".py", ".toml", ".yaml")]
    assert sum(len(path.read_text().splitlines()) for path in files) < 60
    about = install_example(site)
    assert main(["systems"]) == 0
    assert "from the example plug-in" in capsys.readouterr().out
    assert "lid_example" not in sys.modules
    assert main(["systems", "example"]) == 0
    assert "+system.pooling.width=32\n        Size of the layer" in capsys.readouterr().out

    assert main(["train", "system=example", *DEMO, f"output_dir={tmp_path}"]) == 0
    assert (tmp_path / "report.html").exists()
    expected = lid.load(tmp_path / "model.ckpt").identify(CLIP)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "lid", "identify", "--json", "--model", tmp_path / "model.ckpt", CLIP]
    answer = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert json.loads(answer)["probability"] == pytest.approx(expected.probability, abs=1e-3)

    # The module can still be imported, but the checkpoint's word is no reason to.
    shutil.rmtree(about)
    plugins.installed.cache_clear()
    registry._registered.clear()
    del sys.modules["lid_example"]
    with pytest.raises(lid.LidError, match="'dictionary_pooling', from the package lid-example"):
        lid.load(tmp_path / "model.ckpt")
    assert "lid_example" not in sys.modules


def test_the_example_ignores_padding(site):
    install_example(site)
    stage = registry.stage_class("dictionary_pooling")(context(5)).eval()
    short, long = torch.randn(4, 5), torch.randn(9, 5)
    alone, padded = (stage.run(sequences(items))[lid.MAIN].vectors[0] for items in ([short], [short, long]))
    np.testing.assert_allclose(alone.detach(), padded.detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import a_library_that_is_missing", "a_library_that_is_missing"),
        ("raise SystemExit('no licence')", "no licence"),
        (NOTEBOOK.replace('"spread"', '"lstm"'), "'lstm' is taken"),
    ],
    ids=["import", "exit", "name"],
)
def test_a_broken_plug_in_costs_only_its_own_systems(source, cause, site, refused):
    site("lid-broken", "lid_broken", source, systems=["broken"])
    install_example(site)
    message = refused("train", "system=broken")
    assert "lid-broken failed to import" in message
    assert cause in message
    assert [main(["systems", name]) for name in ("i-gaussian", "example")] == [0, 0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"spread"', '"ubm"', "taken by one of lid's own"),
        ('"spread"', '"import"', "taken by one of lid's own"),
        ("class Spread", "class Other", "taken by __main__.Spread"),
        ('"spread"', '"a.b"', "cannot name a stage"),
        ('("spread")', "", "needs a name"),
        ("(lid.Stage)", "(torch.nn.Module)", "use register_network"),
        ("register_stage", "register_network", "use register_stage"),
        ("power: float = 1.0", "power: torch.Tensor", "must be plain data"),
        ("power: float = 1.0", "input: int = 1", "cannot have a setting 'input'"),
    ],
)
def test_a_faulty_registration(old, new, cause):
    cell(NOTEBOOK)
    with pytest.raises(lid.LidError, match=cause):
        cell(NOTEBOOK.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("return frames.with_vectors", "return ", "must give a Batch"),
        ("Spec(self.context.input.dim)", "Spec(7)", r"specs promise \(batch, 1, 7\)"),
    ],
)
def test_a_faulty_output(old, new, cause):
    stage = cell(NOTEBOOK.replace(old, new))["Spread"](context(3))
    with pytest.raises(lid.LidError, match=cause):
        stage.run(sequences([torch.ones(4, 3)]))


SCRIPT = """
from __future__ import annotations
import sys, torch, lid
from pydantic import PositiveInt

def main():
    @lid.register_network("local")
    class Local(torch.nn.Module):
        def __init__(self, inputs, dim: PositiveInt = 4):
            super().__init__()
            self.dim, self.layer = dim, torch.nn.Linear(inputs, dim)

        def forward(self, frames, mask):
            assert not self.training or torch.distributed.get_world_size() == 2
            return (self.layer(frames).relu() * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)

    network = {"stage": "local", "input": "frames", "recipe": {"epochs": 1}}
    run = lid.train(system={"net": network, "outputs": {"raw": "net"}}, overrides=sys.argv[2:])
    assert run.model.identify(sys.argv[1]).language

if __name__ == "__main__":
    main()
"""


@pytest.mark.slow
def test_spawned_ranks_know_a_stage_that_a_script_registered(corpus, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    overrides = [*DEMO, "trainer=ddp", "trainer.accelerator=cpu", "test=false", f"output_dir={tmp_path}"]
    done = subprocess.run([sys.executable, tmp_path / "script.py", CLIP, *overrides], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


def test_the_example_script_compares_two_systems(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compare.py", "--output", str(tmp_path), "--set", *DEMO])
    runpy.run_path(str(ROOT / "examples" / "compare.py"), run_name="__main__")
    cost = json.loads((tmp_path / "i-lda-svm" / "metrics.json").read_text())["cprimary"]
    assert f"{cost:.3f} on test" in capsys.readouterr().out.partition("i-lda-svm: Cprimary")[2]


def manual(language):
    text = (ROOT / "docs" / "architecture.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("number", [0, 1])
def test_the_manuals_stages_train(number, manifest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manifest()
    run = cell([code for code in manual("python") if "@lid.register" in code][number])["run"]
    assert run.model.identify(CLIP).language
    assert run.metrics["trials"] == 10


def test_the_manuals_yaml_is_a_system(tmp_path, capsys):
    (tmp_path / "system").mkdir()
    (tmp_path / "system" / "i-lda-cosine.yaml").write_text(manual("yaml")[-1])
    assert main(["systems", "i-lda-cosine", "--config-dir", str(tmp_path)]) == 0
    assert "classifier (stage cosine; reads lda; gives raw)" in capsys.readouterr().out
