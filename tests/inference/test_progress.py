import sys

from boldjax.inference._progress import progress_bar


def test_a_log_gets_a_first_and_a_last_line_and_a_terminal_gets_a_bar(capsys, monkeypatch):
    assert sum(progress_bar(range(500), "Adding", mininterval=0, miniters=1)) == 124750
    lines = capsys.readouterr().err.split("\n")
    assert [line.partition(" [")[0] for line in lines] == [
        "Adding: 0 of 500",
        "Adding: 500 of 500",
        "",
    ]
    list(progress_bar(range(5), "Adding", disable=True))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    list(progress_bar(range(5), "Adding"))
    assert "\rAdding: 100%" in capsys.readouterr().err
