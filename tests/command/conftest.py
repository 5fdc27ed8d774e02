"""The command, as a user runs it."""

import pytest
from heater_logs import write_log

from cyclid.command.main import main


@pytest.fixture
def tune(tmp_path, monkeypatch, capsys):
    """Run the command in a folder with step.csv, and return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    write_log()

    def run(*arguments):
        try:
            status = main(["tune", *arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run
