import http.server
import threading

import pandas as pd
import pytest
from helpers import BUNDLED, shared_file

import bayes2sre as b2


def test_bundled_sets_and_their_credit():
    assert [(len(data), data.n_groups) for data in map(b2.datasets.load, BUNDLED)] == [(100, 17), (56, 11), (37, 37)]
    assert all("metadat" in b2.datasets.credit(name) for name in BUNDLED)
    with pytest.raises(b2.DataError, match="assink2016"):
        b2.datasets.load("assink")


def test_vsl_is_prepared_as_published(vsl):
    prepared = b2.datasets.load("vsl", shared_file("vsl-workbook.xlsx"))
    pd.testing.assert_frame_equal(prepared.frame, vsl.frame, atol=1e-6, check_index_type=False)


def test_vsl_is_downloaded_once_and_checked(tmp_path, monkeypatch):
    workbook = shared_file("vsl-workbook.xlsx").read_bytes()
    replies = [workbook[:-1], workbook]

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(replies.pop(0))

    monkeypatch.setenv("BAYES2SRE_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(b2.datasets, "_VSL_URL", f"http://127.0.0.1:{server.server_port}/vsl.xlsx")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(b2.DataError, match="hash differs"):
            b2.datasets.load("vsl")
        assert not list(tmp_path.rglob("*.xlsx"))
        assert len(b2.datasets.load("vsl")) == 88
        server.shutdown()
    assert len(b2.datasets.load("vsl")) == 88
    next(tmp_path.rglob("*.xlsx")).unlink()
    with pytest.raises(b2.DataError, match="could not be downloaded.*path="):
        b2.datasets.load("vsl")
