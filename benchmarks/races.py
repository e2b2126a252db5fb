"""lid beside faster-whisper, for docs/performance.md: python benchmarks/races.py WORLD_MANIFEST EXPORT

Run it on an idle machine. Times are medians of interleaved runs, and each side's errors are counted. EXPORT
is the folder of the default model from ``lid export``.
"""

import argparse
import compileall
import json
import random
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import peer
from pages import RESULTS, publish, table
from recordings import clips_by_language, joined, write_mp3
from serving import ask, serving
from speed import medians

import lid
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.support.files import cache_folder
from lid.support.languages import current_code

CLIPS = 64
RESIDENT_CLIPS = 16
RECORDS = RESULTS / "races.json"
Side = Callable[[], tuple[list[str], float | None]]  # its answers, and its peak memory in MB
# A child's peak starts from its parent's memory, so a small process stands between.
MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)"
)


def measured(arguments: list[str], language: Callable[[str], str]) -> Side:
    def run() -> tuple[list[str], float]:
        whole = [sys.executable, "-S", "-c", MEASURED, *arguments]
        *lines, peak = subprocess.run(whole, check=True, capture_output=True, text=True).stdout.splitlines()
        return [*map(language, lines)], float(peak)

    return run


def command(paths: list[str], *flags: str) -> Side:
    arguments = [sys.executable, "-m", "lid", "identify", "--json", "--force", *flags, *paths]
    return measured(arguments, lambda line: json.loads(line)["language"])


def peers_command(paths: list[str], model: str = peer.SMALL) -> Side:
    return measured([*peer.command(model), *paths], current_code)


def in_both_forms(title: str, paths: list[str]) -> dict[str, Side]:
    return {title: command(paths), f"{title}, exported": command(paths, "--model", options.export)}


def race(
    ours: dict[str, Side], theirs: Side, truth: list[str], repeats: int, per: int = 1
) -> dict[str, list]:
    """By title: the seconds of lid and of the peer for ``per`` files, then their errors and memory."""
    sides = [*ours.values(), theirs]
    errors, peaks = [0] * len(sides), [None] * len(sides)

    def counted(at: int) -> None:
        answers, peaks[at] = sides[at]()
        errors[at] = int(np.not_equal(answers, truth).sum())

    seconds = medians([lambda at=at: counted(at) for at in range(len(sides))], repeats)
    return {
        title: [seconds[at] / per, seconds[-1] / per, errors[at], errors[-1], peaks[at], peaks[-1]]
        for at, title in enumerate(ours)
    }


def spaced(test: Corpus, count: int) -> Corpus:
    return test.take(range(0, len(test), len(test) // count)[:count])


def one_clip(test: Corpus, repeats: int) -> dict[str, list]:
    paths = test["path"][:1]
    ours = in_both_forms("One clip, whole command", paths)
    return race(ours, peers_command(paths), test["language"][:1], 5 * repeats)


def resident(test: Corpus, repeats: int) -> dict[str, list]:
    clips = spaced(test, RESIDENT_CLIPS)
    with (
        serving("default") as (client, _),
        subprocess.Popen(peer.command(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process,
    ):

        def theirs(path: str) -> str:
            print(path, file=process.stdin, flush=True)
            return current_code(process.stdout.readline().strip())

        def ours() -> tuple[list[str], None]:
            return [ask(client, Path(path).read_bytes(), force=True)[0] for path in clips["path"]], None

        ours(), theirs(clips["path"][0])  # both are then warm
        title = f"One clip, both resident, lid over HTTP; the mean of {len(clips)}"
        return race(
            {title: ours},
            lambda: ([*map(theirs, clips["path"])], None),
            clips["language"],
            repeats,
            len(clips),
        )


def many_clips(test: Corpus, repeats: int) -> dict[str, list]:
    clips = spaced(test, CLIPS)
    paths = clips["path"]
    ours = {f"{CLIPS} clips, `--no-words`": command(paths, "--no-words")} | in_both_forms(
        f"{CLIPS} clips", paths
    )
    return race(ours, peers_command(paths), clips["language"], repeats)


def other_model(test: Corpus, name: str, whisper: str) -> dict[str, list]:
    """Once, since the peer may take a quarter of an hour."""
    clips = spaced(test, CLIPS)
    ours = command(clips["path"], "--model", name)
    ours()  # which prepares its weights
    title = f"{CLIPS} clips, `{name}`, beside `{whisper.removeprefix('openai/')}`"
    return race({title: ours}, peers_command(clips["path"], whisper), clips["language"], 1)


def long_file(test: Corpus, hours: int, title: str, repeats: int) -> dict[str, list]:
    path = cache_folder() / f"{hours} hours.mp3"
    language, paths = next(iter(clips_by_language(test).items()))
    if not path.exists():
        write_mp3(path, np.tile(joined(paths, 600, random.Random(0)), 6 * hours))
    return race(in_both_forms(title, [str(path)]), peers_command([str(path)]), [language], repeats)


def text(records: dict[str, dict[str, list]]) -> str:
    rows = [
        [
            title,
            f"{own:.3g} s",
            f"{other:.3g} s",
            f"{other / own:.1f}",
            f"{own_errors}, {other_errors}",
            "; ".join(f"{peak:,.0f}" for peak in peaks if peak) or "–",
        ]
        for name in RACES
        for title, (own, other, own_errors, other_errors, *peaks) in records.get(name, {}).items()
    ]
    return table(
        ["Work", "lid", "faster-whisper", "Times as fast", "Errors of each", "Peak MB of each"], rows
    )


RACES = {
    "one": one_clip,
    "resident": resident,
    "many": many_clips,
    "fast": lambda test, _: other_model(test, "fast", peer.BASE),
    "large": lambda test, _: other_model(test, "large", peer.LARGE),
    "hour": lambda test, repeats: long_file(test, 1, "One hour of MP3", 3 * repeats),
    "ten": lambda test, repeats: long_file(test, 10, "Ten hours of MP3", repeats),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("export")
    parser.add_argument("--only", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--repeats", type=int, default=1, help="of the long races; the short ones have more")
    options = parser.parse_args()
    peer.require()
    test = read_corpus(options.manifest).split("test")
    compileall.compile_dir(Path(lid.__file__).parent, quiet=1)  # as pip has done for the peer
    command(test["path"][:1])(), peer.languages(test["path"][:1])  # so that both have their weights on disk
    records = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    for name in options.only:
        records[name] = RACES[name](test, options.repeats)
        RECORDS.write_text(json.dumps(records, indent=1) + "\n")
        publish("performance.md", "races", text(records))
