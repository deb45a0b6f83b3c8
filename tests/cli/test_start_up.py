"""Ctrl-C while something is being imported."""

import safedp_opt as sd

from support.command_line import safedp


def test_an_import_may_wrap_the_interrupt_in_another_error(monkeypatch):
    def read(*_, **__):
        raise ImportError("initialization failed") from KeyboardInterrupt()

    monkeypatch.setattr(sd, "read", read)
    assert safedp("solve instance:two-roads") == (130, "", "Interrupted.\n")
