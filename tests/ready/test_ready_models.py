"""The shipped models on real clips. They need their Whispers in the hub's cache, and fetch nothing."""

import json
import os
import subprocess
import sys

import pytest
from builders import shared

from lid.corpora.manifest import read_corpus

pytestmark = pytest.mark.slow
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "HF_HUB_CACHE"} | {
    "HF_HUB_OFFLINE": "1"
}


def identify(model, *arguments):
    command = [sys.executable, "-m", "lid", "identify", "--json", "--model", model, *map(str, arguments)]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    if "Connect once" in done.stderr:
        pytest.skip(f"the Whisper of '{model}' is not cached; run lid identify --model {model} once")
    assert done.returncode == 0, done.stderr
    return [*map(json.loads, done.stdout.splitlines())]


@pytest.mark.parametrize(("model", "least"), [("default", 25), ("fast", 22)])
def test_it_names_clips_from_videos_and_no_sound(model, least):
    test = read_corpus(shared("speech", "world.tsv")).split("test")
    clips = test.take(range(0, len(test), 35))
    sounds = sorted(shared("wild", "nonspeech", "test", "music").iterdir())[:3]
    lines = identify(model, *clips["path"], *sounds)
    assert sum(line["language"] == language for line, language in zip(lines, clips["language"])) >= least
    assert [line["reason"] for line in lines[-3:]] == ["no speech"] * 3
    assert 0 < sum("words_checked" in line for line in lines) < len(clips)


@pytest.mark.parametrize("model", ["default", "fast"])
def test_a_sneeze_that_passes_the_detector_is_no_speech(model):
    folder = shared("wild", "nonspeech", "train", "person-sneeze")
    lines = identify(model, folder / "2-130978-A.opus", folder / "3-156558-A.opus")
    assert [line["reason"] for line in lines] == ["no speech"] * 2


def test_the_clips_that_are_easy_to_get_wrong():
    names = ["high-voice-ru.flac", "serbian-sr.opus", "cantonese-yue.opus", "film-5.1-it.ac3"]
    lines = identify("default", *(shared("faults", name) for name in names))
    assert [line["language"] for line in lines] == ["ru", "sr", "yue", "it"]
    assert {*[*lines[1]["probabilities"]][:3]} == {"sr", "hr", "bs"}
    (word,) = identify("default", "--languages", "tr,en", shared("faults", "word-tr.flac"))
    assert word["language"] in ("tr", "en")


def test_starting_imports_neither_the_hubs_client_nor_torchs_symbolic_shapes():
    identify("fast", shared("faults", "serbian-sr.opus"))
    code = "import sys, lid; lid.load('fast'); assert not {'huggingface_hub', 'sympy'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, check=True)


@pytest.mark.parametrize(("size", "least"), [("tiny", 5), ("medium", 7), ("large-v3-turbo", 7)])
def test_other_whispers_name_clips_from_videos_in_int8(size, least):
    test = read_corpus(shared("speech", "world.tsv")).split("test")
    paths, languages = test["path"][::125], test["language"][::125]
    results = identify(f"openai/whisper-{size}", "--precision=int8", "--no-words", "--force", *paths)
    assert sum(result["language"] == language for result, language in zip(results, languages)) >= least


@pytest.mark.parametrize("model", ["default", "large"])
def test_strong_accents_are_english(model):
    lines = identify(model, shared("faults", "accented"))
    bambara = lines.pop(2)  # as like Yoruba as English to both models, which must then say that they doubt
    assert [line["language"] for line in lines] == ["en"] * 5
    assert bambara["probability"] < 0.4 and bambara["probabilities"]["en"] > 0.1


def test_the_large_model_keeps_the_languages_that_its_larger_whisper_never_names():
    dev = read_corpus(shared("speech", "world.tsv")).split("dev")
    paths = [path for path, name in zip(dev["path"], dev["language"]) if name in ("ka", "yue")][::6]
    small, large = (identify(model, "--force", "--listen=1", *paths) for model in ("default", "large"))
    right = [sum(line["language"] in ("ka", "yue") for line in lines) for lines in (small, large)]
    assert right[1] >= right[0] - 1 > 0 and any("second_opinion" in line for line in large)
