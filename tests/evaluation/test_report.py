import re
import subprocess

import numpy as np
import pytest
from builders import chromium

from lid.cli.main import main
from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores

HOSTILE = ["<script>document.title='ran'</script>", "=1+1", "$\\frac$", "<img src=x onerror=alert(1)>"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Two runs of 100 languages with hostile names."""
    folder, random = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    languages, labels = [*HOSTILE, *(f"l{n:02}" for n in range(96))], np.arange(500) % 100
    ids = [f"{HOSTILE[n % 2]}{n}" for n in range(500)]
    key = {
        "segmentid": ids,
        "language": [languages[label] for label in labels],
        "<b>": [HOSTILE[n % 4] for n in range(500)],
    }
    for name, strength in (("a", 3), ("b", 4)):
        scores = Scores(
            ids, languages, strength * (strength * np.eye(100)[labels] + random.normal(size=(500, 100)))
        )
        run = Run(
            HOSTILE[0],
            scores,
            key,
            {language: f"c{n // 10}" for n, language in enumerate(languages)},
            {"3s": scores},
        )
        run.measure(resamples=5)
        run.save(folder / name)
    assert (
        main(
            [
                "compare",
                str(folder / "a"),
                str(folder / "b"),
                "--resamples",
                "10",
                "--output",
                str(folder / "report.html"),
            ]
        )
        == 0
    )
    return folder / "report.html"


def test_users_text_stays_text_and_nothing_is_fetched(report):
    page = report.read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    for name in ("scores.tsv", "key.tsv"):
        assert not re.search(r"(^|\t)=", (report.parent / "a" / name).read_text(), re.MULTILINE)
    assert Run.load(report.parent / "a").scores.languages[:4] == HOSTILE


def test_chromium_renders_it(report, tmp_path):
    command = [*chromium(tmp_path), "--dump-dom", report.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>Language recognition: &lt;script&gt;" in page
    assert page.count("<img alt=") == 6
    assert 'class="differs"' in page
