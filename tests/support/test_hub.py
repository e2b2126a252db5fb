"""The hub is played by a folder: the real client's cache is kept, and only its two requests are replaced."""

import shutil
from types import SimpleNamespace

import huggingface_hub
import pytest
from huggingface_hub import constants
from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

from lid.support import hub
from lid.support.errors import LidError

COMMIT = "a" * 40
model_folder = hub.model_folder.__wrapped__


@pytest.fixture(params=["hub", "mirror"])
def requests(request, whisper_folder, tmp_path, monkeypatch):
    repository, asked = tmp_path / "models--example--whisper", []

    def download(model, name, revision=None):
        asked.append(name)
        exists = (whisper_folder / name).exists()
        path = repository / ("snapshots" if exists else ".no_exist") / COMMIT / name
        path.parent.mkdir(parents=True, exist_ok=True)
        (repository / "refs").mkdir(exist_ok=True)
        (repository / "refs" / "main").write_text(COMMIT)
        if not exists and request.param == "mirror":  # its 404 lacks the hub's own error code
            refusal = OSError("404")
            refusal.response = SimpleNamespace(status_code=404)
            raise LocalEntryNotFoundError(name) from refusal
        if not exists:
            path.touch()
            raise EntryNotFoundError(name)
        return str(shutil.copy(whisper_folder / name, path))

    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", lambda *_, **__: None)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return asked


def test_a_model_is_fetched_once_and_a_broken_download_is_completed(requests, capsys):
    folder = model_folder("example/whisper")
    assert "Fetching" in capsys.readouterr().err
    requests.clear()
    assert model_folder("example/whisper") == folder
    assert not requests
    (folder / "generation_config.json").unlink()
    assert (model_folder("example/whisper") / "generation_config.json").is_file()
    assert "model.safetensors" not in requests
    assert not capsys.readouterr().err


def test_no_network_says_how_to_use_a_local_copy(monkeypatch, capsys):
    def offline(*arguments, **options):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", offline)
    with pytest.raises(LidError, match="--encoder FOLDER"):
        model_folder("example/not-cached")
    assert "Fetching" not in capsys.readouterr().err
