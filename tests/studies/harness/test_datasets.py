"""Downloads are tried only against a server that the tests start on loopback."""

import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import pandas as pd
import pytest

from bayes_ij import InputError
from bayes_ij.studies.harness.datasets import DataFile, data_files, data_folder, registry
from bayes_ij.studies.harness.study import Study

CONTENT = b"x,y\n1,2\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A published file, and an empty cache."""
    source = tmp_path / "published" / "toy" / "data.csv"
    source.parent.mkdir(parents=True)
    source.write_bytes(CONTENT)
    monkeypatch.delenv("BAYES_IJ_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    handler = partial(SimpleHTTPRequestHandler, directory=source.parents[1])
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/toy/data.csv"
        file = DataFile("toy/data.csv", url, hashlib.sha256(CONTENT).hexdigest(), "Toy data.")
        yield SimpleNamespace(file=file, source=source, server=server, cache=tmp_path / "cache")
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_damaged(served):
    cached = data_folder([served.file]) / "toy/data.csv"
    assert cached.read_bytes() == CONTENT
    cached.write_bytes(CONTENT[:3])
    data_folder([served.file])
    served.source.unlink()
    assert data_folder([served.file]) == served.cache
    assert cached.read_bytes() == CONTENT


def test_a_download_with_the_wrong_checksum_is_not_kept(served):
    served.source.write_bytes(b"something else")
    with pytest.raises(InputError, match="wrong checksum"):
        data_folder([served.file])
    assert not (served.cache / "toy/data.csv").exists()


def test_a_failed_download_says_what_is_needed_and_where_to_put_it(served):
    class HangsUp(SimpleHTTPRequestHandler):
        def handle(self):
            pass

    served.server.RequestHandlerClass = HangsUp
    with pytest.raises(InputError) as error:
        data_folder([served.file, replace(served.file, name="toy/other.csv")])
    for part in ["offline", served.file.url, served.cache / "toy/other.csv", "--data", "_IJ_DATA"]:
        assert str(part) in str(error.value)


def test_a_named_folder_is_checked_and_never_filled(served, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_IJ_DATA", str(tmp_path / "empty"))
    with pytest.raises(InputError, match=r"(?s)lacks 1 file.* as .*empty.toy.data\.csv"):
        data_folder([served.file])
    folder = served.source.parents[1]
    assert data_folder([served.file], folder) == folder
    served.source.write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    with pytest.raises(InputError, match=r"checksum of toy/data\.csv"):
        data_folder([served.file], folder)
    assert not served.cache.exists()
    assert not (tmp_path / "empty").exists()


def test_an_unknown_file_is_named():
    with pytest.raises(InputError, match=r"Did you mean 'bats/leisleri\.txt'"):
        data_files(["bats/leisleri.csv"])


def test_the_registry_agrees_with_the_published_sources(shared, tmp_path):
    lists = ("data/SOURCES.tsv", "data/authors/SOURCES.tsv")
    sources = pd.concat(pd.read_csv(shared(name), sep="\t") for name in lists)
    assert set(registry()) == set(sources["file"])
    for row in sources.itertuples():
        assert registry()[row.file].url.endswith(f"/{row.repo}/{row.commit}/{row.path}")
    study = Study("toy", "quick", 0, tmp_path, folder=shared("data"))
    assert study.data(*registry()) == shared("data")
    assert len(study.credits) == 5
