import sys

import pytest

from napari_coherence.cli import meter


def play(monkeypatch, ticks):
    """Report `ticks`, each a time in seconds and a fraction."""
    monkeypatch.setattr(meter, "monotonic", lambda: 0)
    with meter.Meter("scan {1}.tif", ["mind the gap"]) as report:
        for seconds, fraction in ticks:
            monkeypatch.setattr(meter, "monotonic", lambda seconds=seconds: seconds)
            report(fraction)


def test_the_time_left_ignores_the_leap_of_a_resumed_run(monkeypatch, capsys):
    play(monkeypatch, [(1, 0.5), (2, 0.5), (65, 0.5625), (129, 0.625)])
    note, *lines = capsys.readouterr().err.splitlines()
    assert note == "napari-coherence: warning: mind the gap"
    assert len(lines) == 3
    assert lines[-1] == "scan {1}.tif  62%, 02:09 gone, 06:24 left"


def test_a_terminal_gets_one_line_that_is_cleared(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    play(monkeypatch, [(1, 0.25), (1.01, 0.26), (2, 0.5)])
    _, *bars, blank, end = capsys.readouterr().err.split("\r")
    assert [bar[13:17] for bar in bars] == [" 25%", " 50%"]
    assert "00:02 left" in bars[-1]
    assert (blank.strip(), end) == ("", "")


def test_a_refusal_is_not_buried_in_notes(capsys):
    with pytest.raises(ValueError, match="refused"), meter.Meter("scan", ["a note"]):
        raise ValueError("refused")
    assert not capsys.readouterr().err
