import sys

from risbf_torch.experiments import progress


def test_a_log_gets_whole_lines_of_progress(capsys, monkeypatch):
    for seconds, expected in ((1e9, ""), (0, "job: 50%\njob: 100%\n")):
        monkeypatch.setattr(progress, "_LINE_SECONDS", seconds)
        with progress.progress(8, "job", 2) as advance:
            advance(2)
            advance(4)
        assert not sys.stderr.isatty()
        assert capsys.readouterr().err == expected
