import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from builders import ROOT, TINY

from lid.cli.main import main
from lid.engines import chains

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/*.md")]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def first_commands(page, section=""):
    """Those of the worked example that opens a page, or a section."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    block = re.search(rf"^#+ {section}.*\n\n```bash\n((?:.|\n)*?)```", text, re.MULTILINE)[1]
    return [shlex.split(line, comments=True) for line in block.splitlines()]


@pytest.fixture
def desk(corpus, manifest, writing_whisper, tmp_path, monkeypatch):
    """A folder with the files that the examples name. A tiny Whisper stands for the ready model's."""
    monkeypatch.chdir(tmp_path)
    manifest()
    for name in ("other.tsv", "lid14.tsv"):
        shutil.copy("corpus.tsv", name)
    (tmp_path / "million.tsv").write_text("\n".join(corpus["path"][:3]))
    (tmp_path / "recordings").mkdir()
    for name in ("talk.mp3", "meeting.m4a", "recordings/a.wav"):
        shutil.copy(corpus["path"][0], name)
    load = chains.load_chain
    monkeypatch.setattr(chains, "load_chain", lambda model, *rest: load(model or writing_whisper, *rest))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["identify", "training", "corpora", "cluster", "systems", "results", "reference"]
)
def test_the_worked_example_runs(page, desk, whisper_folder):
    for program, command, *arguments in first_commands(f"{page}.md"):
        small = [*TINY, *[f"frontend.model={whisper_folder}"] * ("system=auto" in arguments)]
        assert (program, main([command, *arguments, *small * (command == "train")])) == ("lid", 0)


@pytest.mark.slow
def test_the_worked_example_of_serving_runs(desk, writing_whisper, capsys):
    if not shutil.which("curl"):
        pytest.skip("needs curl")
    serve, curl, identify = first_commands("serve.md", "The service")
    command = [sys.executable, "-m", *serve[:-1], "--port", "0", "--model", str(writing_whisper)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = (
                next(line for line in server.stderr if line.startswith("Serving on")).split("//")[-1].strip()
            )
            curl, identify = (
                [word.replace("localhost:8000", address) for word in words] for words in (curl, identify)
            )
            reply = subprocess.run([*curl, "--noproxy", "*"], capture_output=True, check=True, timeout=60)
            assert json.loads(reply.stdout)["probabilities"].keys() == {"de", "nl"}
            assert main(identify[1:]) == 0
            assert "talk.mp3" in capsys.readouterr().out
        finally:
            server.terminate()
