"""Settings for the whole run."""

import compileall
import gc
import sys

import safedp_opt


def pytest_configure(config):
    """Many tests start a process, and each would compile the package anew where imports cache nothing."""
    if sys.dont_write_bytecode and not hasattr(config, "workerinput"):
        compileall.compile_dir(safedp_opt.__path__[0], quiet=2)


def pytest_collection_finish():
    """The modules and the tests stay to the end, so the collector need not search them again and again."""
    gc.freeze()
