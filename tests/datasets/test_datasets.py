import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib.resources import files

import pandas as pd
import pytest
import rdata

import bayes_mberglg as mb
from bayes_mberglg.datasets import arthritis as source

STAND_IN = pd.DataFrame({"Ind": [1, 1], "y": [0, 1]})


@pytest.mark.parametrize(
    ("name", "rows", "cluster", "clusters"),
    [
        ("toenail", 1908, "patient", 294),
        ("ohio", 2148, "child", 537),
        ("verbagg", 7584, "person", 316),
        ("cbpp", 56, "herd", 15),
        ("veteran", 137, "patient", 137),
        ("immunisation", 2159, "mom", 1595),
        ("diabetic", 394, "id", 197),
        ("culcita", 80, "block", 10),
        ("hannum", 35, "study", 35),
        ("nhanes", 8591, "SDMVSTRA", 15),
    ],
)
def test_bundled_data_are_whole_credited_and_read_alike_by_read_table(
    name, rows, cluster, clusters
):
    data, folder = mb.datasets.load(name), files(mb.datasets)
    assert (len(data), data[cluster].nunique()) == (rows, clusters)
    assert name in mb.datasets.names()
    assert f"{name}.csv" in (folder / "CREDITS.md").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(mb.read_table(folder / f"{name}.csv"), data)


def test_birth_order_keeps_its_labels():
    assert set(mb.datasets.load("immunisation")["ord"]) == {"01", "23", "46", "7p"}


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(mb.DataError, match=r"'nails'.*'toenail'"):
        mb.datasets.load("nails")


def test_arthritis(arthritis):
    assert set(arthritis) == {"Ind", "y", "Sex", "Age", "Treatment", "Time"}
    assert arthritis.groupby("Ind").size().tolist() == [5] * 38


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a stand-in for the arthritis file on loopback, with an empty cache."""
    path = tmp_path / source.FILE_NAME
    rdata.write_rda(path, {"Arthritis1": STAND_IN})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(source, "URL", f"http://127.0.0.1:{server.server_port}/{path.name}")
    monkeypatch.setattr(source, "SHA256", hashlib.sha256(path.read_bytes()).hexdigest())
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *a, **k: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("MBERGLG_DATA", raising=False)
    yield path
    server.shutdown()
    server.server_close()


def test_it_downloads_only_when_asked_and_only_once(served):
    with pytest.raises(mb.DataError, match=r"download=True.*MBERGLG_DATA"):
        mb.datasets.load("arthritis")
    pd.testing.assert_frame_equal(mb.datasets.load("arthritis", download=True), STAND_IN)
    served.unlink()
    pd.testing.assert_frame_equal(mb.datasets.load("arthritis"), STAND_IN)


def test_the_named_folder_is_used_and_its_file_is_verified(served, monkeypatch):
    monkeypatch.setenv("MBERGLG_DATA", str(served.parent))
    pd.testing.assert_frame_equal(mb.datasets.load("arthritis"), STAND_IN)
    served.write_bytes(b"something else")
    with pytest.raises(mb.DataError, match="damaged or is another file"):
        mb.datasets.load("arthritis")


def test_a_failed_download_leaves_nothing(served):
    served.write_bytes(b"<html>Sign in</html>")
    with pytest.raises(mb.DataError, match="wrong checksum"):
        mb.datasets.load("arthritis", download=True)
    served.unlink()
    with pytest.raises(mb.DataError, match=r"Could not download.*404"):
        mb.datasets.load("arthritis", download=True)
    assert not (served.parent / "cache").exists()
