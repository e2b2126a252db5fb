"""The hub's own client, against a hub on the loopback interface."""

import base64
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
import yaml
from huggingface_hub import constants, file_download

import lid
from lid.cli.main import main
from lid.publishing.card import model_card
from lid.publishing.paths import without_paths
from lid.support import published


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Gives the repositories by name. Each has its ``files``, and whether it is ``private``."""
    repositories = {}

    def commit_of(repository):
        return hashlib.sha1(repr(repository.files).encode()).hexdigest()

    class Hub(BaseHTTPRequestHandler):
        def reply(self, body, status=200, **headers):
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in ({"Content_Length": len(body)} | headers).items():
                self.send_header(name.replace("_", "-"), str(value))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body)

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            route = self.path.split("/")
            if self.path == "/api/repos/create":
                asked = json.loads(body)
                name = f"{asked['organization']}/{asked['name']}"
                if asked["organization"] != "me":
                    return self.reply({}, 403)
                private = asked.get("private", asked.get("visibility") == "private")
                repositories.setdefault(name, SimpleNamespace(files={}, private=private))
                return self.reply({"url": f"{address}/{name}"})
            if "preupload" in route:
                files = json.loads(body)["files"]
                return self.reply(
                    {"files": [one | {"uploadMode": "regular", "shouldIgnore": False} for one in files]}
                )
            if "commit" in route:
                files = [
                    line["value"] for line in map(json.loads, body.splitlines()) if line["key"] == "file"
                ]
                repositories["/".join(route[3:5])].files |= {
                    one["path"]: base64.b64decode(one["content"]) for one in files
                }
            return self.reply({"commitUrl": f"{address}/me/it/commit/1", "commitOid": "1"})

        def do_GET(self):
            route = self.path.partition("?")[0].split("/")
            name = "/".join(route[3:5] if route[1] == "api" else route[1:3])
            if not (repository := repositories.get(name)):
                return self.reply({}, 401, X_Error_Code="RepoNotFound")
            if route[1] == "api":
                siblings = [{"rfilename": file} for file in repository.files]
                return self.reply({"id": name, "private": repository.private, "siblings": siblings})
            if (body := repository.files.get(route[-1])) is None:
                return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit_of(repository))
            return self.reply(
                body, ETag=f'"{hashlib.sha1(body).hexdigest()}"', X_Repo_Commit=commit_of(repository)
            )

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{http.server_port}"
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("HF_TOKEN", "for-the-test")
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        for module in (constants, file_download):
            monkeypatch.setattr(module, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        settings = {"ENDPOINT": address, "HF_HUB_CACHE": str(tmp_path / "hub"), "HF_HUB_OFFLINE": False}
        for name, value in (settings | {"HF_HUB_DISABLE_TELEMETRY": True}).items():
            monkeypatch.setattr(constants, name, value)
        published.fetched.cache_clear()
        yield repositories
        http.shutdown()


def test_a_pushed_model_is_private_names_no_path_and_serves_as_a_checkpoint(
    hub, train, corpus, tmp_path, tmp_path_factory, monkeypatch
):
    member = train("system=i-gaussian") / "model.ckpt"
    (tmp_path / "my noise").mkdir()
    run = train(
        "system=fusion", f"system.members=[i-cosine,{member}]", f"augment.noise_dir={tmp_path}/my noise"
    )
    assert main(["push", str(run), "me/it"]) == 0
    assert hub["me/it"].private and {*hub["me/it"].files} == {"model.ckpt", "lid.json", "README.md"}
    home = str(tmp_path_factory.getbasetemp()).encode()
    assert home in (run / "model.ckpt").read_bytes()
    assert not any(home in content for content in hub["me/it"].files.values())
    _, header, card = hub["me/it"].files["README.md"].decode().split("---\n", 2)
    assert yaml.safe_load(header)["language"] == sorted(set(corpus["language"]))
    assert (
        f"| test | 10 | {json.loads((run / 'metrics.json').read_text())['accuracy']:.3f} |" in card
        and "i-cosine" in card
    )
    clip = corpus["path"][0]
    assert lid.load("me/it").identify(clip) == lid.load(run / "model.ckpt").identify(clip)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    published.fetched.cache_clear()
    assert (
        main(
            [
                "evaluate",
                "checkpoint=me/it",
                "data.demo_clips=1",
                "resamples=0",
                f"output_dir={tmp_path / 'e'}",
            ]
        )
        == 0
    )
    train("system=fusion", "system.members=[me/it]")


def test_a_later_push_is_what_is_loaded_and_a_warm_start_takes_it(hub, train):
    for run in (train("system=i-gaussian"), train("system=i-cosine")):
        assert main(["push", str(run / "model.ckpt"), "me/it", "--public"]) == 0
        published.fetched.cache_clear()
        assert lid.load("me/it").fingerprint == lid.load(run / "model.ckpt").fingerprint
    assert not hub["me/it"].private
    train("init=me/it")


def test_nothing_becomes_public_or_is_replaced_unasked(hub, train, refused):
    run = train("system=i-gaussian")
    hub["me/open"] = SimpleNamespace(files={}, private=False)
    hub["me/other"] = SimpleNamespace(files={"README.md": b"mine"}, private=True)
    assert "Pass --public" in refused("push", run, "me/open")
    assert "not from lid push" in refused("push", run, "me/other")
    assert not hub["me/open"].files and hub["me/other"].files == {"README.md": b"mine"}
    assert "hf auth login" in refused("push", run, "you/it")


def test_another_toolkits_model_is_plainly_refused(hub, refused):
    hub["speechbrain/lang-id"] = SimpleNamespace(files={"model.ckpt": b"pickle"}, private=False)
    assert "is not a lid model" in refused("identify", "--model", "speechbrain/lang-id", "a.wav")
    assert "Check the name" in refused("identify", "--model", "me/absent", "a.wav")


def test_only_the_last_part_of_a_path_is_left():
    given = [
        "/home/anna b/noise",
        "C:\\Users\\anna\\m.ckpt",
        "my runs/a/model.ckpt",
        "x-post frontend.model=~/anna/w",
        "o/w",
    ]
    assert without_paths({"key": given}, {"o/w"}) == {
        "key": ["noise", "m.ckpt", "model.ckpt", "x-post frontend.model=w", "o/w"]
    }


def test_a_label_stays_text_on_the_card():
    assert "`a <script> b`, `de` (German)" in model_card("me/it", ["a`<script>\nb", "de", "oos"], {}, {})
