import argparse
import errno
import io
import json
import os
import random
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from builders import ROOT
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st

import lid
from lid.audio.decode import Source
from lid.cli import label as command
from lid.corpora.tables import read_table
from lid.labelling.shards import Shard, dealt
from lid.labelling.work import label
from lid.recognise.result import Result
from lid.support.errors import LidError

ROWS = 50


class Killed(BaseException):
    pass


class StandIn:
    """Answers from a row's start."""

    languages = ("de", "fr")
    checks_words = False

    def __init__(self, lives=None, fingerprint="a"):
        self.lives = lives
        self.fingerprint = fingerprint
        self.heard = []

    def identify_many(self, sources, **choices):
        return []

    def identification(self, **choices):
        return choices

    def results(self, opened, identification):
        for source in (recording.source for recording in opened):
            if len(self.heard) == self.lives:
                raise Killed
            self.heard.append(int(source.start))
            result = Result(
                self.languages[int(source.start) % 2], 1 / (source.start + 2), speech_seconds=360.0
            )
            yield replace(result, warnings=["lost 2 s"]) if source.start == 7 else result


@pytest.fixture
def table(tmp_path):
    (tmp_path / "a.wav").touch()
    lines = [f"a.wav;{row};1;-3.5;=old\n" for row in range(ROWS)]
    (tmp_path / "m.csv").write_text("File;Offset;Duration;SNR;reason\n" + "".join(lines))
    return tmp_path / "m.csv"


def results(folder):
    return [line.split("\t") for line in (folder / "results.tsv").read_text().splitlines()]


def run(model, manifest, output, *flags, **choices):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    parser.set_defaults(model=None, encoder=None, precision=None)
    options = parser.parse_args(["--manifest", str(manifest), "--output", str(output), *flags])
    return command.run(options, model, choices)


def test_the_manifests_columns_are_kept_and_the_hours_printed(table, tmp_path, capsys):
    assert run(StandIn(), table, tmp_path / "out") == 0
    header, *rows = results(tmp_path / "out")
    assert header == [
        "File",
        "Offset",
        "Duration",
        "SNR",
        "previous_reason",
        "identified",
        "probability",
        "reason",
        "runner_up",
        "runner_up_probability",
    ]
    assert rows[1] == ["a.wav", "1", "1", "-3.5", "'=old", "fr", "0.333333", "", "", ""]
    assert capsys.readouterr().out.split()[5:] == [
        "de",
        "25",
        "2.5000",
        "fr",
        "25",
        "2.5000",
        "all",
        "50",
        "5.0000",
    ]
    assert read_table(tmp_path / "out" / "warnings.tsv", {}, ["row"]).columns["row"] == ["8"]


@pytest.mark.parametrize("seed", range(5))
def test_killed_three_times_with_a_torn_line(seed, table, tmp_path):
    draw = random.Random(seed)
    label(StandIn(), table, tmp_path / "whole", {})
    journal = tmp_path / "out" / "progress" / "0.jsonl"
    for _ in range(3):
        with pytest.raises(Killed):
            label(StandIn(draw.randint(9, 15)), table, tmp_path / "out", {})
        journal.write_bytes(journal.read_bytes()[: -draw.randint(1, 20)] + b"\0" * draw.randint(0, 1))
    last = StandIn()
    label(last, table, tmp_path / "out", {})
    assert results(tmp_path / "out") == results(tmp_path / "whole")
    assert last.heard[0] >= 24


def test_a_full_disk_loses_no_row(table, tmp_path, monkeypatch):
    class Filling(io.FileIO):
        def write(self, line):
            room = 1000 - self.tell()
            if not room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(line[:room])

    usual = Path.open
    with monkeypatch.context() as patch, pytest.raises(LidError, match="No space left"):
        patch.setattr(
            Path,
            "open",
            lambda path, mode="r", *a, **k: (
                Filling(path, "a") if mode == "ab" else usual(path, mode, *a, **k)
            ),
        )
        label(StandIn(), table, tmp_path / "out", {})
    journal = tmp_path / "out" / "progress" / "0.jsonl"
    written = journal.read_bytes().rpartition(b"\n")[0]
    assert written.count(b"\n") > 8
    label(StandIn(), table, tmp_path / "out", {})
    label(StandIn(), table, tmp_path / "whole", {})
    assert journal.read_bytes().startswith(written)
    assert results(tmp_path / "out") == results(tmp_path / "whole")


@pytest.mark.parametrize("count", [3, 64])
def test_shards_in_any_order_give_one_table(count, table, tmp_path):
    model = StandIn()
    for index in random.Random(0).sample(range(count), count):
        assert not (tmp_path / "out" / "results.tsv").exists()
        assert run(model, table, tmp_path / "out", "--shard", f"{index}/{count}") == 0
    assert sorted(model.heard) == list(range(ROWS))
    found = [(row[1], row[5]) for row in results(tmp_path / "out")[1:]]
    assert found == [(str(row), ("de", "fr")[row % 2]) for row in range(ROWS)]


def test_no_shard_finishes_and_repairs_what_is_left(table, tmp_path):
    label(StandIn(), table, tmp_path, {}, Shard(0, 3))
    label(StandIn(), table, tmp_path, {}, Shard(1, 3))
    (tmp_path / "progress" / "0.jsonl").unlink()
    with pytest.raises(LidError, match="missing or damaged"):
        label(StandIn(), table, tmp_path, {}, Shard(2, 3))
    model = StandIn()
    assert label(model, table, tmp_path, {}).totals.rows.total() == ROWS
    assert model.heard == [row for block in Shard(0, 3).blocks(ROWS) for row in block]


@given(st.integers(1, 20_000), st.integers(1, 70))
def test_each_row_has_one_shard_and_the_shards_are_even(rows, count):
    taken = [[row for block in Shard(index, count).blocks(rows) for row in block] for index in range(count)]
    assert sorted(row for own in taken for row in own) == list(range(rows))
    assert all(block[0] in taken[shard] for shard, block in list(dealt(rows, count))[:100])
    assert max(map(len, taken)) <= rows / count * 1.125 + 1


def test_a_folder_is_never_mixed(table, tmp_path):
    (tmp_path / "prior.csv").write_text("language,share\nde,1\nfr,1\n")
    same = {"model": StandIn(), "manifest": table, "output": tmp_path / "out", "shard": Shard(0, 2)}
    choices = {"languages": "de,fr", "prior": str(tmp_path / "prior.csv"), "force": False}
    label(**same, choices=choices)
    label(**same, choices=choices | {"languages": "French,de"})
    refusals = {
        "another model": {"model": StandIn(fingerprint="b")},
        "--force was not given": {"choices": choices | {"force": True}},
        "--channel was not given": {"choices": choices | {"channel": 0}},
        "begun in 2 shards": {"shard": Shard(0, 3)},
    }
    for cause, change in refusals.items():
        with pytest.raises(LidError, match=cause):
            label(**same | {"choices": choices} | change)
    with FileLock(tmp_path / "out" / "progress" / "0.lock"), pytest.raises(LidError, match="Another process"):
        label(**same, choices=choices)
    table.write_text(table.read_text().replace("a.wav;49", "a.wav;50"))
    with pytest.raises(LidError, match="another manifest"):
        label(**same, choices=choices)
    (tmp_path / "prior.csv").write_text("language,share\nde,1\nfr,2\n")
    with pytest.raises(LidError, match="--prior was a table"):
        label(**same, choices=choices)
    plan = tmp_path / "out" / "labelling.json"
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"format_version": 99}))
    with pytest.raises(LidError, match="newer lid"):
        label(**same, choices=choices)


def test_mistakes_begin_nothing_and_overwrite_nothing(table, tmp_path):
    good = table.read_text()
    for content, cause in (
        (good + "a.wav;x;1\n", "line 52"),
        (good.replace("a.wav", "b.wav"), "none of the first"),
    ):
        table.write_text(content)
        with pytest.raises(LidError, match=cause):
            label(StandIn(), table, tmp_path, {})
    table.write_text(good)
    (tmp_path / "results.tsv").write_text("mine")
    with pytest.raises(LidError, match="but no labelling"):
        label(StandIn(), table, tmp_path, {})
    assert (tmp_path / "results.tsv").read_text() == "mine"


def array(task, first, last, count, step=1):
    names = ("ID", "MIN", "MAX", "COUNT", "STEP")
    return {f"SLURM_ARRAY_TASK_{name}": str(n) for name, n in zip(names, (task, first, last, count, step))}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "None"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "None"),  # a batch script is one process
        (array(2, 0, 2, 3), "2/3"),
        (array(1, 1, 64, 64), "0/64"),
        (array(30, 10, 40, 4, step=10), "2/4"),
        ({"RANK": "3", "WORLD_SIZE": "4"}, "3/4"),
        (array(1, 0, 2, 3) | {"RANK": "1", "WORLD_SIZE": "2"}, "3/6"),
    ],
)
def test_the_shard_that_a_launcher_implies(environment, expected):
    assert str(Shard.of_environment(environment)) == expected


def test_failed_tasks_of_an_array_can_be_sent_again_alone(table, tmp_path):
    def task(*numbers):
        return label(StandIn(), table, tmp_path / "out", {}, Shard.of_environment(array(*numbers)))

    with pytest.raises(LidError, match="gaps"):
        task(2, 2, 5, 2)
    for number in (1, 3):
        task(number, 1, 5, 5)
    assert task(5, 2, 5, 2).unfinished == [1, 3]
    assert task(2, 2, 4, 2, 2).unfinished == [3]
    with pytest.raises(LidError, match="begun in 5 shards"):
        task(6, 6, 6, 1)
    assert task(4, 4, 4, 1).totals


@pytest.mark.parametrize("text", ["3/3", "1", "-1/2", "0/0", "a/b", "0/1000000"])
def test_impossible_shards(text):
    with pytest.raises(LidError, match="from 0 to N-1"):
        Shard.parse(text)


def test_a_real_model_on_segments_and_a_missing_file(tmp_path):
    shutil.copy(ROOT / "tests" / "fixtures" / "clip.flac", tmp_path)
    (tmp_path / "m.csv").write_text("path,start,end\nclip.flac,0,1\nnone.wav,,\nclip.flac,0.5,\n")
    model = lid.load(ROOT / "tests" / "fixtures" / "ivector.ckpt", device="cpu")
    assert run(model, tmp_path / "m.csv", tmp_path, "--shard", "1/2", force=True) == 0
    assert run(model, tmp_path / "m.csv", tmp_path, "--shard", "0/2", force=True) == 1
    _, first, missing, last = results(tmp_path)
    for row, times in ((first, (0, 1)), (last, (0.5, None))):
        alone = model.identify(Source(str(tmp_path / "clip.flac"), *times), force=True)
        assert (row[3], float(row[4])) == (alone.language, pytest.approx(alone.probability, abs=1e-4))
    assert missing[3:5] == ["", ""]
    assert missing[5].startswith("unreadable") and "no such file" in missing[5]
