"""Safe dynamic programming: the cheapest policy whose risk stays within a bound, with evidence.

The names in `__all__` are the public interface. Every submodule is private.
"""

import typing as _typing

if _typing.TYPE_CHECKING:
    from safedp_opt._public import *  # noqa: F403
else:
    # Python runs this file before the command line, which must be ready for Ctrl-C before NumPy loads.

    def __getattr__(name: str) -> object:
        if name == "__all__" or not (name.startswith("_") or name in ("formulations", "instances")):
            from safedp_opt import _public

            for key in ("__all__", *_public.__all__):
                globals().setdefault(key, getattr(_public, key))
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
