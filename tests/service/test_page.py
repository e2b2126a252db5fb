"""The service's page, in a real browser."""

import io
import json
import subprocess
from itertools import count

import av
import httpx
import numpy as np
import pytest
import tones
from builders import chromium, until
from recordings import add_sound, packets
from tones import Pitch, planted_model, spoken, wav
from websockets.sync.client import connect


class Page:
    def __init__(self, tools, folder):
        self._tools, self._folder, self._numbers = tools, folder, count()

    def call(self, method, **parameters):
        self._tools.send(
            json.dumps({"id": (number := next(self._numbers)), "method": method, "params": parameters})
        )
        while (reply := json.loads(self._tools.recv(30))).get("id") != number:
            pass
        return reply["result"]

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def open(self, client):
        self.call("Page.navigate", url=str(client.base_url))
        until(lambda: self.value("document.readyState + location.port") == f"complete{client.base_url.port}")

    def pick(self, name, content):
        (self._folder / name).write_bytes(content)
        chooser = self.call("Runtime.evaluate", expression="part('file')")["result"]["objectId"]
        self.call("DOM.setFileInputFiles", files=[str(self._folder / name)], objectId=chooser)

    def shows(self, text):
        until(lambda: text in self.value("document.body.innerText"))


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    flags = ["--remote-debugging-port=0", "--autoplay-policy=no-user-gesture-required", "about:blank"]
    port = folder / "DevToolsActivePort"
    with subprocess.Popen([*chromium(folder), *flags], stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: port.exists() and port.read_text())
            listing = f"http://127.0.0.1:{port.read_text().split()[0]}/json"

            def tabs():
                return [tab for tab in httpx.get(listing, trust_env=False).json() if tab["type"] == "page"]

            until(tabs)
            with connect(tabs()[0]["webSocketDebuggerUrl"], proxy=None) as tools:
                yield Page(tools, folder)
        finally:
            process.terminate()


def test_a_mixture_is_headlined_and_its_spans_are_timed_and_played(page, serve):
    page.open(serve())
    page.pick("<b>a.wav", wav(("de", 7), ("fr", 5), (None, 12)))
    for text in ("Mixed: 58% German, 42% French", "<b>a.wav", "0:07 to 0:12: French", "0:24"):
        page.shows(text)
    assert float(page.value("part('timeline').lastChild.style.left")[:-1]) == pytest.approx(700 / 24, abs=1)
    until(lambda: page.value("part('player').readyState") >= 2)
    page.value("part('timeline').lastChild.click()")
    assert page.value("[part('player').currentTime, part('player').paused]") == [
        pytest.approx(7, abs=0.5),
        False,
    ]
    assert "cannot play" not in page.value("document.body.innerText")

    page.pick("b.wav", wav(("it", 30)))
    page.shows("Italian 100.0%")
    until(lambda: page.value("part('player').duration") == 30)
    page.value("part('player').currentTime = 13; part('player').play()")
    until(lambda: page.value("part('player').currentTime") > 13.6)


def test_a_dropped_file_is_identified_and_a_picked_one_each_time(page, serve):
    client = serve()
    page.open(client)
    for number in (1, 2):
        page.pick("a.wav", wav(("de", 1)))
        until(lambda number=number: f'language="de"}} {number}.0' in client.get("/metrics").text)
    page.value(f"""{{
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([Uint8Array.from({[*wav(("fr", 1))]})], "a.wav"));
        document.dispatchEvent(new DragEvent("drop", {{dataTransfer}}));
    }}""")
    page.shows("French 100.0%")


def test_a_missing_key_a_wrong_one_and_a_lost_service_are_told_apart(page, serve):
    page.open(serve(key="schlüssel€"))
    page.pick("a.wav", wav(("de", 1)))
    page.shows("needs its API key")
    for key, text in (("other", "key is wrong"), ("schlüssel€", "German 100.0%")):
        page.value(f"part('key').value = '{key}'; part('key').onchange()")
        page.shows(text)
    page.call("Network.enable")
    page.call("Network.setBlockedURLs", urls=["*/identify*"])
    page.pick("b.wav", wav(("de", 1)))
    page.shows("The service cannot be reached")
    page.call("Network.disable")


class TestARareLanguage:
    @pytest.fixture
    def planted(self, monkeypatch):
        return planted_model(monkeypatch, Pitch, ("cnh", "</script>", "it"))

    def test_has_its_name(self, page, serve):
        page.open(serve())
        page.pick("a.wav", wav(("de", 7), ("fr", 5)))
        page.shows("58% Hakha Chin, 42% </script>")


def test_a_film_whose_sound_the_browser_cannot_play_gets_a_note(page, serve):
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as container:
        pictures = container.add_stream("libx264", 5, width=64, height=64)
        sound = add_sound(container, "ac3", 6 * tones.RATE)
        for _ in range(10):
            container.mux(pictures.encode(av.VideoFrame.from_ndarray(np.zeros((64, 64, 3), np.uint8))))
        container.mux([*pictures.encode(), *packets(sound, spoken(("de", 2)).repeat(6)[None])])
    page.open(serve())
    page.pick("film.mp4", file.getvalue())
    page.shows("German")
    page.shows("cannot play the sound")
