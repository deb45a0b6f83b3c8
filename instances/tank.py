"""Pumping a water tank at least electricity cost, without overflowing or running dry.

Each hour the pump delivers 0, 2 or 4 units and the town draws a random amount. Power is cheap at night,
which favours a full tank, and dear when demand peaks, which favours letting it run low.
"""

from typing import Any

from safedp_opt._model.builders.explore import explored_parts
from safedp_opt.instances.naming import with_names

_PUMP = {"off": (0, 0.0), "low": (2, 10.0), "high": (4, 26.0)}  # units delivered, kWh
_QUIET = {0: 0.25, 1: 0.6, 2: 0.15}
_NORMAL = {1: 0.3, 2: 0.5, 3: 0.19, 6: 0.01}
_PEAK = {2: 0.3, 3: 0.45, 4: 0.23, 7: 0.02}
_FAILURES = ("dry", "overflow")
_STANDBY_PRICE = 3.5  # per hour left after a failure, so that failing is no cheap way out
_REFILL_PRICE = 1.5  # per unit short of half full at the end, so that draining the tank is no saving


def _demand_and_price(hour: int) -> tuple[dict[int, float], float]:
    if hour % 24 in (7, 8, 17, 18, 19):
        return _PEAK, 0.45
    return (_NORMAL, 0.22) if 6 <= hour % 24 < 23 else (_QUIET, 0.08)


def tank(hours: int, capacity: int) -> dict[str, Any]:
    def after(hour: int, level: int) -> str | tuple[int, int]:
        if not 0 <= level <= capacity:
            return "dry" if level < 0 else "overflow"
        return hour + 1, level

    def actions(state: tuple[int, int]) -> dict[str, Any]:
        hour, level = state
        if hour == hours:
            return {"refill": {"cost": _REFILL_PRICE * max(capacity // 2 - level, 0), "next": {"done": 1}}}
        demand, price = _demand_and_price(hour)
        choices = {}
        for name, (inflow, energy) in _PUMP.items():
            outcomes = [(after(hour, level + inflow - drawn), p) for drawn, p in demand.items()]
            failure = sum(p for outcome, p in outcomes if outcome in _FAILURES)
            cost = price * energy + failure * _STANDBY_PRICE * (hours + 1 - hour)
            choices[name] = {"cost": cost, "next": outcomes, "resources": {"energy": energy}}
        return choices

    parts = explored_parts((0, capacity // 2), actions, target="done", forbidden=lambda s: s in _FAILURES)
    return with_names(parts, lambda hour, level: f"hour {hour} level {level}")
