"""The real client, against a hub on the loopback interface."""

import errno
import hashlib
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import huggingface_hub
import pytest
from huggingface_hub import constants, file_download

from lid.support import hub
from lid.support.errors import LidError

COMMIT = "a" * 40
model_folder = hub.model_folder.__wrapped__


@pytest.fixture
def server(whisper_folder, tmp_path, monkeypatch):
    """``refusals`` are the (status, error code) of the next replies; ``asked`` are the files named so far."""
    state = SimpleNamespace(refusals=[], asked=[], absent=(404, "EntryNotFound"))

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            path = whisper_folder / self.path.rpartition("/")[2]
            state.asked.append(path.name)
            status, code = state.refusals.pop(0) if state.refusals else (200, None)
            if status == 200 and not path.is_file():
                status, code = state.absent
            body = path.read_bytes() if status == 200 else b""
            self.send_response(status)
            headers = {"Content-Length": len(body), "ETag": f'"{hashlib.sha1(body).hexdigest()}"'}
            headers |= {"Retry-After": 0, "X-Error-Code": code, "X-Repo-Commit": COMMIT}
            for name, value in headers.items():
                if value is not None:
                    self.send_header(name, str(value))
            self.end_headers()
            return body

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{http.server_port}"
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setattr(constants, "ENDPOINT", address)
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        for module in (constants, file_download):  # older clients keep a copy of their own
            monkeypatch.setattr(module, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        yield state
        http.shutdown()


@pytest.mark.parametrize("code", ["EntryNotFound", None], ids=["hub", "mirror"])
def test_a_model_is_fetched_once_and_a_broken_download_is_completed(server, code, capsys):
    server.absent = (404, code)
    folder = model_folder("example/whisper")
    assert "Fetching" in capsys.readouterr().err
    server.asked.clear()
    assert model_folder("example/whisper") == folder
    assert not server.asked
    (folder / "generation_config.json").unlink()
    assert (model_folder("example/whisper") / "generation_config.json").is_file()
    assert "model.safetensors" not in server.asked
    assert "Fetching" not in capsys.readouterr().err


@pytest.mark.parametrize("status", [429, 503])
def test_one_refusal_does_not_end_the_download(server, status):
    server.refusals = [(status, None)]
    assert (model_folder("example/whisper") / "model.safetensors").is_file()


@pytest.mark.parametrize(
    ("refusal", "remedy"),
    [
        ((403, "GatedRepo"), "is gated. Accept its terms"),
        ((401, "RepoNotFound"), "Check the name"),
        ((429, None), "Try later"),
    ],
)
def test_each_refusal_has_its_own_remedy(server, refusal, remedy):
    server.refusals = [refusal] * 50
    with pytest.raises(LidError, match=remedy):
        model_folder("example/whisper")


def test_a_full_disk_is_named(server, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(huggingface_hub.file_download, "http_get", full)
    with pytest.raises(LidError, match=r"No space left.*HF_HUB_CACHE"):
        model_folder("example/whisper")


def test_weights_that_were_fetched_by_commit_are_found_by_name_offline(server, monkeypatch):
    folder = model_folder("example/whisper", COMMIT)
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", no_network)
    assert model_folder("example/whisper") == folder
    assert hub.model_config("example/whisper")["model_type"] == "whisper"
    with pytest.raises(LidError, match="not cached"):
        model_folder("example/whisper", "b" * 40)


def no_network(*_, **__):
    raise ConnectionError


def test_no_network_says_how_to_use_a_local_copy(monkeypatch, capsys):
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", no_network)
    with pytest.raises(LidError, match="--encoder FOLDER"):
        model_folder("example/not-cached")
    assert "Fetching" not in capsys.readouterr().err


def test_a_copy_of_the_weights_has_their_digest_and_other_weights_do_not(whisper_folder, tmp_path):
    copy = shutil.copytree(whisper_folder, tmp_path / "copy")
    assert hub.weights_digest(copy) == hub.weights_digest(whisper_folder)
    data = (copy / "model.safetensors").read_bytes()
    (copy / "model.safetensors").write_bytes(data[:-20_000] + bytes(20_000))
    assert hub.weights_digest(copy) != hub.weights_digest(whisper_folder)


def test_the_tokenizer_is_fetched_where_the_vocabulary_is_absent(server):
    model_folder("owner/whisper")
    assert server.asked.index("vocab.json") < server.asked.index("tokenizer.json")
