"""`python -m jaxproj.selfcheck` passes, and fails when a route is wrong."""

import subprocess
import sys

import jax
import pytest

from jaxproj import selfcheck
from jaxproj._solvers.direct import threshold


@pytest.mark.slow
def test_the_command_passes_with_one_row_for_each_route():
    command = [sys.executable, "-m", "jaxproj.selfcheck"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("| ok ") == len(selfcheck._ROUTES)


@pytest.mark.parametrize("error", [0, 1e-3, float("nan")])
def test_it_fails_if_a_route_is_wrong_in_float32(error, monkeypatch, capsys):
    share_out = threshold.share_out

    def wrong(scores, *others):
        x, level = share_out(scores, *others)
        return x + (error if scores.dtype == "float32" else 0), level

    monkeypatch.setattr(threshold, "share_out", wrong)
    monkeypatch.setattr(selfcheck, "_ROUTES", {"simplex": selfcheck._ROUTES["simplex"]})
    jax.clear_caches()
    try:
        assert selfcheck._main() == (error != 0)
    finally:
        jax.clear_caches()
    assert ("FAILED" in capsys.readouterr().out) == (error != 0)
