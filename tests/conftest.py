"""Settings for the whole run."""

import gc


def pytest_collection_finish():
    """The modules and the tests stay to the end, so the collector need not search them again and again."""
    gc.freeze()
