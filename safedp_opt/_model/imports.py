"""Imports that wait until they are used: pandas, and the optional extras."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from safedp_opt._model.errors import ModelError

__all__ = ["install_command", "pd", "require"]


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _OnFirstUse("pandas")  # its import takes longer than most solves


def install_command(extra: str) -> str:
    return f'`pip install ".[{extra}]"` in the safedp-opt checkout'


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if extra == "storm" and sys.platform == "win32":
            raise ModelError(
                f"{purpose} needs stormpy, which has no build for Windows. Run safedp under WSL, or export "
                "the model as DRN or UMB."
            ) from error
        raise ModelError(f"{purpose} needs {package}: run {install_command(extra)}.") from error
