import io
import re
import sys
import time

from ctbn_jax._cli import output


def test_long_work_shows_its_time_on_stderr_alone(capsys, monkeypatch):
    monkeypatch.setattr(output, "_QUIET_SECONDS_IN_A_LOG", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with output.working("computing"):
        for _ in range(6000):
            if log.getvalue():
                break
            time.sleep(0.01)
    assert re.match(r"computing: \d+ s\n", log.getvalue())
    assert capsys.readouterr().out == ""
