import io
import json
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import numpy as np
import pytest
import soundfile
from builders import ROOT, until
from tones import RATE, Pitch, spoken, wav
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from lid import Result
from lid.audio.waveform import resample
from lid.cli.main import main
from lid.core import checkpoint
from lid.service.bazarr import detection

FIXTURES = ROOT / "tests" / "fixtures"


def bare(wave, subtype="PCM_16"):
    file = io.BytesIO()
    soundfile.write(file, wave, RATE, subtype, format="RAW")
    return file.getvalue()


def rounded(line):
    return json.loads(line, parse_float=lambda number: round(float(number), 6))


def live(client, query="rate=8000"):
    return connect(f"ws://127.0.0.1:{client.base_url.port}/stream?{query}", proxy=None)


def begun(client, body, stated, route="/identify"):
    """A connection that has sent so much of a request."""
    connection = socket.create_connection(("127.0.0.1", client.base_url.port), 20)
    connection.sendall(
        f"POST {route} HTTP/1.1\r\nHost: a\r\nContent-Length: {stated}\r\n\r\n".encode() + body
    )
    return connection


@pytest.fixture
def local(planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    checkpoint.save(planted.engine.chain, tmp_path / "model.ckpt")
    (tmp_path / "a.wav").write_bytes(wav(("de", 7), ("fr", 5)))
    return "--model=model.ckpt"


@pytest.fixture
def held(monkeypatch):
    """Holds the scoring of clips over 30 s until ``release`` is set."""
    reached, release = threading.Event(), threading.Event()
    forward = Pitch.forward

    def waiting(self, audio):
        if audio.seconds.max() > 30:
            reached.set()
            release.wait(20)
        return forward(self, audio)

    monkeypatch.setattr(Pitch, "forward", waiting)
    yield reached, release
    release.set()


def test_the_reply_is_the_line_of_the_command(serve, local, tmp_path, capsys):
    client = serve()
    assert main(["identify", local, "--json", "--timeline", "--top=2", "--languages=de,fr", "a.wav"]) == 0
    query = {"timeline": True, "top": 2, "languages": "de,fr"}
    audio = (tmp_path / "a.wav").read_bytes()
    as_body = client.post("/identify", params=query | {"name": "a.wav"}, content=audio)
    as_field = client.post("/identify", params=query, files={"file": ("a.wav", audio)})
    assert rounded(as_body.text) == rounded(as_field.text) == rounded(capsys.readouterr().out)
    assert 'lid_answers_total{language="de"} 2.0' in client.get("/metrics").text
    assert client.get("/health").json()["languages"] == ["de", "fr", "it"]
    assert "/identify" in client.get("/openapi.json").json()["paths"]


@pytest.mark.parametrize(
    "flags", [[], ["--format=rttm"], ["--json", "--channel=each"], ["--prior=p.tsv", "--top=3"]]
)
def test_the_command_prints_the_same_through_a_server(serve, local, flags, tmp_path, capsys):
    (tmp_path / "p.tsv").write_text("language\tshare\nGerman\t1\nfr\t9\n")
    (tmp_path / "bad.wav").write_text("no audio")
    printed = []
    for source in (local, f"--server={serve().base_url}"):
        assert main(["identify", source, *flags, "a.wav", "bad.wav", "absent.wav"]) == 1
        printed.append(capsys.readouterr())
    assert printed[0] == printed[1]


def test_the_client_imports_no_torch(serve, local):
    code = "import sys; from lid.cli.main import main; main(sys.argv[1:]); print('torch' in sys.modules)"
    command = [sys.executable, "-c", code, "identify", f"--server={serve().base_url}", "a.wav"]
    answer, has_torch = subprocess.run(
        command, capture_output=True, text=True, timeout=60
    ).stdout.splitlines()
    assert (answer[:8], has_torch) == ("a.wav\tde", "False")


@pytest.mark.parametrize(
    ("query", "body", "status", "cause"),
    [
        ({}, b"no audio", 422, "not audio"),
        ({}, b"", 422, "is empty"),
        ({"languages": "klingon"}, None, 400, "klingon"),
        ({"langauges": "de"}, None, 400, "langauges"),
        ({"top": "0"}, None, 400, "'top'"),
        ({"listen": "much"}, None, 400, "number of seconds"),
        ({"channel": "3"}, None, 422, "no channel 3"),
        ({"prior": '{"de": null}'}, None, 400, "shares"),
    ],
)
def test_bad_requests_get_their_cause(serve, query, body, status, cause):
    reply = serve().post("/identify", params=query, content=wav(("de", 1)) if body is None else body)
    assert (reply.status_code, cause in reply.json()["error"]) == (status, True)


def test_a_request_opens_no_file_that_it_names(serve, local, tmp_path):
    client = serve()
    (tmp_path / "p.tsv").write_text("language\tshare\nde\t1\n")
    assert "reads no table" in client.post("/identify?prior=p.tsv", content=wav(("de", 1))).json()["error"]
    assert client.post("/identify?name=a.wav", content=wav(("it", 1))).json()["language"] == "it"
    playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:12\n#EXTINF:12,\n{tmp_path / 'a.wav'}\n#EXT-X-ENDLIST\n"
    for name, listing in (("a.m3u8", playlist), ("a.ffconcat", "ffconcat version 1.0\nfile a.wav\n")):
        assert client.post("/identify", files={"file": (name, listing)}).status_code == 422


def test_a_key_is_asked_for(serve):
    client = serve(key="secret")
    audio = wav(("de", 1))
    assert [
        client.post("/identify", content=audio, auth=("", key)).status_code for key in ("x", "secret")
    ] == [401, 200]
    assert client.post("/identify", content=audio, headers={"Authorization": "Bearer secret"}).is_success
    assert [client.get(route).status_code for route in ("/metrics", "/health")] == [401, 200]
    with pytest.raises(InvalidStatus, match="401"):
        live(client)
    with live(client, "key=secret") as call:
        call.send("end")
        assert "no speech" in call.recv(20)


def test_limits_are_answered_at_once_and_a_stalled_client_frees_its_place(serve):
    client = serve(max_bytes=50_000, max_requests=1, max_streams=1, stall_seconds=1)
    with begun(client, b"", 50_001) as connection:
        assert b" 413 " in connection.recv(100)
    assert client.post("/identify", content=iter([bytes(30_000)] * 2)).status_code == 413
    with begun(client, b"RIFF", 1000) as stalled, live(client) as silent:
        until(lambda: client.service.requests.taken)
        full = client.post("/identify", content=b"a")
        assert (full.status_code, full.headers["Retry-After"]) == (503, "1")
        with pytest.raises(InvalidStatus, match="503"):
            live(client)
        assert b" 408 " in stalled.recv(100)
        assert "sent nothing" in silent.recv(20)
    until(lambda: not client.service.streams.taken)
    # On a new connection: the client's own has been idle for a second, and is being closed.
    assert httpx.post(client.base_url.join("/identify"), content=wav(("de", 1))).is_success


def test_a_long_upload_holds_up_no_short_one_and_is_dropped_when_its_client_hangs_up(serve, held):
    client = serve()
    reached, release = held
    audio = wav(("de", 480))
    with begun(client, audio, len(audio)):
        assert reached.wait(20)
        assert client.post("/identify", content=wav(("fr", 2))).json()["language"] == "fr"
    time.sleep(0.3)
    release.set()
    until(lambda: not client.service.requests.taken)
    assert Pitch.encoded_seconds == 120 + 2


def test_under_load_requests_share_batches_and_each_gets_its_own_answer(serve, monkeypatch):
    client = serve()
    clips = [wav(("de", 0.1 * (1 + number)), ("fr", 0.1 * (12 - number))) for number in range(12)]
    alone = [client.post("/identify", content=clip).json()["probabilities"] for clip in clips]
    forward = Pitch.forward
    monkeypatch.setattr(Pitch, "forward", lambda self, audio: time.sleep(0.2) or forward(self, audio))
    with ThreadPoolExecutor(12) as threads:
        together = list(threads.map(lambda clip: client.post("/identify", content=clip).json(), clips))
    for one, other in zip(alone, together):
        assert other["probabilities"] == pytest.approx(one, abs=1e-5)
    assert client.service.batcher.batches < client.service.batcher.clips == 24


@pytest.mark.parametrize(("encoding", "subtype"), [("s16le", "PCM_16"), ("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_a_stream_says_what_the_command_prints(serve, local, encoding, subtype, tmp_path, capsys):
    wave = spoken(("de", 4), ("fr", 4))
    soundfile.write(tmp_path / "call.wav", wave, RATE, subtype)
    assert main(["identify", local, "--stream", "--json", "--languages=de,fr", "call.wav"]) == 0
    printed = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    samples = bare(wave, subtype)
    with live(serve(), f"rate=8000&languages=de,fr&encoding={encoding}") as call:
        for first in range(0, len(samples), 333):  # which splits 16-bit samples
            call.send(samples[first : first + 333])
        call.send("end")
        *messages, last = map(json.loads, call)
    assert [message | {"seconds": 0} for message in messages] == [line | {"seconds": 0} for line in printed]
    assert (last["language"], last["seconds"], last["final"]) == ("fr", 8, True)


def test_a_bad_stream_is_refused_with_its_cause(serve):
    client = serve()
    for query in ("rate=5", "languages=klingon", "encoding=opus"):
        with pytest.raises(InvalidStatus, match="400"):
            live(client, query)
    with live(client) as call:
        call.send("hello")
        assert "binary frames" in call.recv(20)


def test_bazarr_gets_the_reply_that_it_expects(serve):
    client = serve()

    def ask(*turns):
        track = bare(resample(spoken(*turns), RATE, 16_000))
        return client.post(
            "/detect-language?encode=false&video_file=/a.mkv", files={"audio_file": track}
        ).json()

    assert ask(("fr", 2)) == {
        "detected_language": "french",
        "language_code": "fr",
        "confidence": pytest.approx(1, abs=0.01),
    }
    assert ask((None, 2)) == {}
    assert (
        client.post("/detect-language", files={"audio_file": wav(("it", 1))}).json()["language_code"] == "it"
    )
    codes = [
        detection(Result(code, 1.0)).get("language_code") for code in ("yue", "haw", "en-US", "jv", "rw")
    ]
    assert codes == ["zh", "haw", "en", "jv", None]
    for empty in (b"", wav((None, 0))):
        assert client.post("/detect-language", files={"audio_file": empty}).json() == {}
    more = {"files": {"audio_file": wav(("it", 1))}, "data": {"task": "transcribe"}}
    assert client.post("/detect-language", **more).json()["language_code"] == "it"
    assert client.post("/asr").status_code == 404


def test_asr_is_passed_on_without_the_key(serve):
    class Echo(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(201)
            self.end_headers()
            self.wfile.write(f"{self.path} {self.headers['Authorization']} ".encode() + body)

    with HTTPServer(("127.0.0.1", 0), Echo) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        client = serve(key="k", asr=f"http://127.0.0.1:{other.server_port}")
        reply = client.post("/asr?task=translate&key=k", content=b"sound", auth=("", "k"))
        assert (reply.status_code, reply.text) == (201, "/asr?task=translate None sound")
        other.socket.shutdown(socket.SHUT_RDWR)
        assert client.post("/asr?key=k", content=b"sound").status_code == 502
    until(lambda: not client.service.requests.taken)


def test_sigterm_finishes_the_work_in_hand():
    command = [sys.executable, "-m", "lid", "serve", f"--model={FIXTURES / 'ivector.ckpt'}", "--port=0"]
    audio = (FIXTURES / "clip.flac").read_bytes()
    samples, rate = soundfile.read(FIXTURES / "clip.flac")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = process.stderr.readline().split()[-1]
            assert address.startswith("http://127.0.0.1:")
            client = httpx.Client(base_url=address, trust_env=False)
            with (
                client,
                begun(client, audio[:100], len(audio)) as request,
                live(client, f"rate={rate}") as call,
            ):
                call.send(bare(np.tile(samples, 2)))
                call.recv(20)
                process.send_signal(signal.SIGTERM)
                assert json.loads(next(message for message in call if "final" in message))["language"]
                request.sendall(audio[100:])
                assert b" 200 " in request.recv(100)
            assert process.wait(20) == 0
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("query", "subtype", "container"),
    [("encoding=mulaw", "ULAW", "RAW"), ("", "PCM_16", "WAV"), ("rate=8000", "FLOAT", "RAW")],
)
def test_a_stream_is_heard_as_its_client_meant_it(serve, query, subtype, container):
    file = io.BytesIO()
    soundfile.write(file, spoken(("fr", 3)), RATE, subtype, format=container)
    with live(serve(), f"{query}&languages=fr&languages=de") as call:
        for first in range(0, file.tell(), 4000):
            call.send(file.getvalue()[first : first + 4000])
        call.send("end")
        *_, last = map(json.loads, call)
    assert (last["language"], last["seconds"], set(last["probabilities"])) == ("fr", 3, {"de", "fr"})
    assert len(last["warnings"]) == (subtype == "FLOAT")


def test_a_repeated_key_adds_to_a_list_and_is_refused_elsewhere(serve):
    client = serve()
    reply = client.post("/identify?languages=de&languages=it", content=wav(("de", 1)))
    assert set(reply.json()["probabilities"]) == {"de", "it"}
    assert "Give one" in client.post("/identify?top=1&top=2", content=wav(("de", 1))).json()["error"]


def test_every_error_has_its_cause_and_every_count_is_a_counter(serve):
    client = serve()
    replies = [client.get(route) for route in ("/nowhere", "/identify")]
    assert [(reply.status_code, [*reply.json()]) for reply in replies] == [(404, ["error"]), (405, ["error"])]
    assert "# TYPE lid_clips_scored_total counter" in client.get("/metrics").text


@pytest.mark.parametrize("before", [b"", b"GET /health HTTP/1.1\r\nHost: a\r\n\r\n"])
def test_half_a_header_holds_no_connection(serve, before):
    with socket.create_connection(("127.0.0.1", serve(stall_seconds=0.3).base_url.port), 20) as connection:
        if before:
            connection.sendall(before)
            connection.recv(1)
        connection.sendall(b"POST /identify HTTP/1.1\r\nHo")
        assert (b" 200 " in connection.makefile("rb").read()) == bool(before)


@pytest.mark.parametrize("answered", [b"", b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n1"])
def test_asr_lets_go_of_a_client_that_has_gone(serve, answered):
    with socket.create_server(("127.0.0.1", 0)) as other:
        other.settimeout(20)
        client = serve(asr=f"http://127.0.0.1:{other.getsockname()[1]}")
        with begun(client, b"sound", 5, "/asr"):
            passed_on, _ = other.accept()
            passed_on.sendall(answered)
            assert client.service.requests.taken == 1
        with passed_on:
            until(lambda: not client.service.requests.taken)


def test_only_the_pages_of_allowed_origins_may_read_a_reply(serve):
    def allowed(client, origin):
        asking = {
            "Origin": origin,
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "x-api-key",
        }
        replies = [
            client.options("/identify", headers=asking),
            client.post("/identify", headers={"Origin": origin}),
        ]
        return [reply.headers.get("Access-Control-Allow-Origin") for reply in replies]

    assert allowed(serve(), "https://a.example") == [None, None]
    client = serve(key="k", origins=["https://a.example"])
    assert allowed(client, "https://a.example") == ["https://a.example"] * 2
    assert allowed(client, "https://b.example") == [None, None]
