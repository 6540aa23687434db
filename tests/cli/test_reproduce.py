import re

import pytest

from bayes_mberglg.cli import main
from bayes_mberglg.datasets import arthritis as source


@pytest.fixture
def no_arthritis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MBERGLG_DATA", raising=False)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *a, **k: tmp_path)


@pytest.mark.compiles
def test_without_arthritis_it_does_toenail_and_says_how_to_get_it(no_arthritis, capsys):
    assert main(["reproduce", "--no-bayes"]) == 0
    out, err = capsys.readouterr()
    assert re.search(r"Intercept +0\.874 +0\.930 +0\.349 +0\.733", out)
    text = " ".join(out.split())
    assert "belongs to MBerGLG. With every likelihood computed exactly it belongs to normal" in text
    assert text.index("Ranking") < text.index("reproduce --download")
    assert "warning" not in err


@pytest.mark.slow
def test_it_ends_with_the_posterior(no_arthritis, capsys):
    assert main(["reproduce"]) == 0
    out, err = capsys.readouterr()
    posterior = out.partition("posterior by NUTS")[2]
    assert float(re.search(r"\nlambda +(\S+)", posterior)[1]) == pytest.approx(2.53, abs=0.03)
    assert "warning" not in err


@pytest.mark.slow
def test_with_arthritis(arthritis, capsys):
    assert main(["reproduce", "--no-bayes"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"Treatment +1\.276 +1\.276 +0\.460 +0\.460", out)
    assert len(re.findall(r"^  AIC ", out, re.MULTILINE)) == 6
    assert "--download" not in out
    assert "NUTS" not in out


def test_a_failed_download_is_an_error(no_arthritis, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(source, "URL", (tmp_path / "absent.rda").as_uri())
    assert main(["reproduce", "--download"]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("error: Could not download file:")
