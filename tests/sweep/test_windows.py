"""What differs on Windows, as far as it can be tried elsewhere."""

import sys
from types import SimpleNamespace

import pytest

import safedp_opt as sd
from safedp_opt._model import imports
from safedp_opt._sweep import processes

from support.model_files import refusal


@pytest.mark.parametrize(("platform", "workers"), [("win32", 61), ("linux", 64)])
def test_a_pool_is_no_larger_than_the_system_allows(monkeypatch, platform, workers):
    def pool(count):
        raise sd.ModelError(str(count))

    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(processes, "_pool", pool)
    assert refusal(next, processes.on_processes(64, range(100), {})) == str(workers)


def test_stormpy_is_not_advised_where_it_cannot_be_installed(monkeypatch):
    monkeypatch.setattr(imports, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "stormpy", None)
    assert "WSL" in refusal(imports.require, "stormpy", "storm", "a PRISM source")
