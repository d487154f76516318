"""Fetching weights, from a server on loopback."""

import contextlib
import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from evinv import InputError, downloads
from evinv.cli import main
from evinv.downloads import PUBLISHED, fetch_weights
from evinv.evaluation import ECNN
from evinv.priors import DRUNet, load_denoiser

CONTENT = bytes(range(256)) * 8


def blob(content):
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


@pytest.fixture
def serve(monkeypatch):
    """Publishes bytes under a name, to be sent in some manner. Returns the list of requests."""
    files, requests, over = {}, [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            content, manner = files[self.path]
            self.send_response(404 if manner == "gone" else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            with contextlib.suppress(OSError):
                self.wfile.write(content[:100])
                while manner in ("stall", "drip") and not over.wait(0.02):
                    self.wfile.write(b"." * (manner == "drip"))
                if manner != "cut":
                    self.wfile.write(content[:99:-1] if manner == "garble" else content[100:])

        def log_message(self, *arguments):
            pass

    def publish(name, content, manner="whole"):
        files[f"/{name}"] = content, manner
        url, entry = f"http://127.0.0.1:{server.server_port}/{name}", PUBLISHED[name]
        entry = replace(entry, url=url, checksum=entry.checksum and blob(content))
        monkeypatch.setitem(PUBLISHED, name, entry)
        return requests

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield publish
        over.set()
        server.shutdown()


def test_nothing_is_fetched_unasked_or_twice(serve, capsys, caplog):
    requests = serve("e2vid", CONTENT)
    with pytest.raises(InputError, match=r"--download.*127.0.0.1.*save it as .*e2vid.pth.*GPL-3"):
        fetch_weights("e2vid")
    assert requests == []
    path = fetch_weights("e2vid", download=True)
    assert path.read_bytes() == CONTENT
    assert "100%" in capsys.readouterr().err
    assert "Rebecq" in caplog.text
    assert fetch_weights("e2vid") == fetch_weights("e2vid", download=True) == path
    path.write_bytes(b"the user's own")
    with pytest.raises(InputError, match="checksum"):
        fetch_weights("e2vid", download=True)
    assert (path.read_bytes(), requests) == (b"the user's own", ["/e2vid"])


@pytest.mark.parametrize(
    ("name", "manner", "message"),
    [
        ("ecnn", "gone", "404"),
        ("ecnn", "cut", "broke off after 100"),
        ("ecnn", "garble", "checksum"),
        ("ecnn", "stall", "timed out"),
        ("ecnn", "drip", "timed out after"),
        ("drunet", "whole", "no PyTorch file"),
    ],
)
def test_a_failed_download_leaves_nothing(serve, monkeypatch, tmp_path, name, manner, message):
    if limit := {"stall": "_SILENCE_SECONDS", "drip": "_TOTAL_SECONDS"}.get(manner):
        monkeypatch.setattr(downloads, limit, 0.2)
    serve(name, CONTENT, manner)
    with pytest.raises(InputError, match=rf"{message}.*from http://127.* save it as .*{name}.pth"):
        fetch_weights(name, download=True)
    assert list((tmp_path / "cache/weights").iterdir()) == []


def test_checksums_are_those_of_the_published_files(shared):
    assert PUBLISHED["firenet"].matches(shared / "weights/firenet.pth")
    assert PUBLISHED["firenet+"].matches(shared / "weights/firenet_plus.pth")
    assert not PUBLISHED["firenet"].matches(shared / "weights/firenet_plus.pth")


def test_a_prefix_of_sha256_is_checked(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    assert replace(PUBLISHED["alexnet"], checksum="ba7816bf").matches(tmp_path / "file")
    assert not PUBLISHED["alexnet"].matches(tmp_path / "file")


def test_every_method_runs_by_name(serve, command, sequence, shared):
    files = {name: f"layout_checks/{name}" for name in ("ecnn", "bteb", "drunet")}
    files |= {"e2vid": "layout_checks/e2vid_upsampled", "alexnet": "alexnet_features"}
    files |= {"firenet": "firenet", "firenet+": "firenet_plus"}
    for name, file in files.items():
        requests = serve(name, (shared / f"weights/{file}.pth").read_bytes())
    methods = ("e2vid", "ecnn", "bteb", "firenet", "firenet+", "drunet:paper")
    frame = ("--references", sequence / "images/frame_00000002.png")
    status, results, messages = command(sequence, *frame, "--download", "--methods", *methods)
    assert (status, len(requests)) == (0, 7)
    titles = ["E2VID", "ECNN", "BTEB", "FireNet", "FireNet+", "drunet:paper"]
    assert list(results["overall"]) == titles
    assert "lpips" in results["overall"]["E2VID"]["metrics"]
    assert "Licence: GPL-3" in messages
    assert "Licence: GPL-3" in results["notes"][0]
    with pytest.raises(InputError, match="is the BTEB checkpoint"):
        ECNN.load(fetch_weights("bteb"))


def test_reconstruct_takes_drunet_by_name(serve, sequence, shared, tmp_path, capsys):
    requests = serve("drunet", (shared / "weights/layout_checks/drunet.pth").read_bytes())
    words = ["reconstruct", str(sequence), "-o", str(tmp_path / "out"), "--preset", "paper"]
    words += ["--fps", "1"]
    assert main([*words, "--download"]) == main([*words, "--denoiser", "drunet"]) == 2
    assert requests == []
    assert main([*words, "--denoiser", "drunet", "--download"]) == 0
    assert "Licence: MIT. No checksum is published." in capsys.readouterr().err
    assert (tmp_path / "out/frame_000000.png").exists()
    assert isinstance(load_denoiser("drunet"), DRUNet)
