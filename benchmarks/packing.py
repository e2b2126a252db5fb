"""Writes a corpus as WebDataset tars or as Hugging Face's Parquet, for the benchmarks and the tests."""

import csv
import io
import json
import os
import subprocess
import tarfile
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pyarrow
import pyarrow.parquet
import soundfile

from lid.corpora.corpus import SPLITS, Corpus

SHARD_ROWS = 1000
GROUP_ROWS = 100  # as Hugging Face writes audio


def write_tar(path: Path, members: Iterable[tuple[str, bytes]], mode: str = "w", **settings: int) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, mode, **settings) as tar:
        for name, data in members:
            header = tarfile.TarInfo(name)
            header.size = len(data)
            tar.addfile(header, io.BytesIO(data))
    return path


def write_parquet(
    file: Path, files: list[tuple[str, bytes]], group_rows: int = GROUP_ROWS, **columns: list
) -> Path:
    """A column ``label`` is written as class numbers."""
    file.parent.mkdir(parents=True, exist_ok=True)
    features = {"audio": {"_type": "Audio"}}
    if "label" in columns:
        names = sorted(set(columns["label"]), reverse=True)
        features["label"] = {"names": names, "_type": "ClassLabel"}
        columns["label"] = [*map(names.index, columns["label"])]
    table = pyarrow.table({"audio": [{"bytes": data, "path": name} for name, data in files], **columns})
    described = table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    pyarrow.parquet.write_table(described, file, row_group_size=group_rows)
    return file


def pack(corpus: Corpus, folder: Path, kind: str, shard_rows: int = SHARD_ROWS) -> Path:
    """``kind`` is tar or parquet. The rows keep their ids, speakers, clusters and order within a split."""
    for split in SPLITS:
        rows = corpus.split(split)
        for number, first in enumerate(range(0, len(rows), shard_rows)):
            shard = rows.take(range(first, min(first + shard_rows, len(rows))))
            files = [
                (name + Path(path).suffix, Path(path).read_bytes())
                for name, path in zip(shard["id"], shard["path"])
            ]
            columns = {name: shard[name] for name in ("speaker", "cluster") if name in shard}
            if kind == "parquet":
                name = f"{'validation' if split == 'dev' else split}-{number:05}.parquet"
                write_parquet(folder / "data" / name, files, label=shard["language"], **columns)
                continue
            columns["lang"] = shard["language"]
            notes = [json.dumps(dict(zip(columns, cells))).encode() for cells in zip(*columns.values())]
            samples = zip(files, zip((f"{name}.json" for name in shard["id"]), notes))
            write_tar(
                folder / split / f"{number:06}.tar", (member for sample in samples for member in sample)
            )
    return folder


def as_wav(corpus: Corpus, folder: Path) -> Corpus:
    """For files that libsndfile reads."""

    def write(name: str, path: str) -> str:
        samples, rate = soundfile.read(path, dtype="float32")
        soundfile.write(folder / f"{name}.wav", samples.clip(-1, 1), rate)
        return str(folder / f"{name}.wav")

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as threads:
        return corpus.with_columns(path=list(threads.map(write, corpus["id"], corpus["path"])))


def repeated(corpus: Corpus, folder: Path, kind: str, rows: int) -> Path:
    """So many training rows, and a hundredth as many of dev. Equal shards are links to one file."""
    shard = corpus.take([row % len(corpus) for row in range(SHARD_ROWS)])
    shard = shard.with_columns(id=[*map(str, range(SHARD_ROWS))])
    for split, count in (("dev", max(1, rows // SHARD_ROWS // 100)), ("train", rows // SHARD_ROWS)):
        own = shard.with_columns(
            split=[split] * SHARD_ROWS, speaker=[f"{split}-{name}" for name in shard["speaker"]]
        )
        (first,) = pack(own, folder / split, kind).rglob(f"*.{kind}")
        for number in range(1, count):
            os.link(first, first.with_stem(f"{first.stem[:-4]}{number:04}"))
    return folder


def logged_step(run: Path, training: subprocess.Popen, least: int) -> int:
    """Waits until the training in the folder ``run`` has logged so many steps, and gives the last."""
    while training.poll() is None:
        with suppress(FileNotFoundError), (run / "logs" / "metrics.csv").open() as file:
            steps = [int(row["step"] or 0) for row in csv.DictReader(file)]
            if max(steps, default=0) >= least:
                return max(steps)
        time.sleep(0.02)
    raise RuntimeError(f"the training ended with status {training.returncode}")
