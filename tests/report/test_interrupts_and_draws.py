"""A report stops on Ctrl-C however that is wrapped, and its side analyses give advice that can be followed."""

import pytest
from helpers import ROOT, with_levels

import bayes2sre as b2
from bayes2sre.report import analyses, sections

EXAMPLE = ROOT / "bayes2sre" / "data" / "examples" / "hackshaw1998.csv"


def interrupted_kernel(*_, **__):
    """Raise what numba does when Ctrl-C arrives during compiled code."""
    inner = SystemError("_numba_unpickle returned a result with an exception set")
    inner.__cause__ = KeyboardInterrupt()
    raise SystemError("CPUDispatcher returned a result with an exception set") from inner


@pytest.mark.parametrize(
    ("module", "name"), [(analyses, "fit_model"), (analyses, "fit_mom"), (sections.blocks, "figure")]
)
def test_a_wrapped_interrupt_stops_the_command_and_keeps_the_old_file(cli, monkeypatch, tmp_path, module, name):
    (output := tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(module, name, interrupted_kernel)
    cli("report", EXAMPLE, "--no-sample", "--output", output, status=130)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.long
def test_side_analyses_by_nuts_have_the_draws_that_were_asked_for(tmp_path):
    options = {"draws": 260, "tune": 100, "chains": 1, "cores": 1, "random_seed": 0}
    page = b2.write_report(with_levels(), random="region", sample=False, output=tmp_path / "r.html", **options)
    text = page.read_text(encoding="utf-8")
    assert "(now 260 and 100)" in text
    assert "(now 250" not in text
