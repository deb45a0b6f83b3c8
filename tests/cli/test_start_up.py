"""Ctrl-C while something is being imported."""

import subprocess
import sys

import safedp_opt as sd

from support.command_line import safedp


def test_an_import_may_wrap_the_interrupt_in_another_error(monkeypatch):
    def read(*_, **__):
        raise ImportError("initialization failed") from KeyboardInterrupt()

    monkeypatch.setattr(sd, "read", read)
    assert safedp("solve instance:two-roads") == (130, "", "Interrupted.\n")


def test_before_numpy_has_loaded():
    script = (
        "import signal, sys\n"
        "def press(event, args):\n"
        "    if event == 'import' and args[0] == 'numpy':\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sys.addaudithook(press)\n"
        "from safedp_opt._cli.launch import main\n"
        "sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, "instances"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")
