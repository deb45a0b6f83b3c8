"""Delivering a parcel by drone in least time, in changing wind and on one small battery.

Each flight covers a kilometre. Sprinting saves time but draws more charge and copes worse with gusts.
Every fourth kilometre has a pad, on which the drone can charge while the weather changes.
"""

from typing import Any

from safedp_opt._model.builders.explore import explored_parts
from safedp_opt.instances.naming import with_names

_WEATHER = {
    "calm": {"calm": 0.8, "breeze": 0.2},
    "breeze": {"calm": 0.25, "breeze": 0.55, "gale": 0.2},
    "gale": {"breeze": 0.5, "gale": 0.5},
}
_HEADWIND = {"calm": 0.0, "breeze": 0.4, "gale": 0.9}  # the chance that a flight draws one more unit
_GUST = {"calm": 0.0001, "breeze": 0.002, "gale": 0.02}  # the chance of a crash when cruising
_FLIGHT = {"cruise": (2.0, 1, 1), "sprint": (1.2, 2, 3)}  # minutes, charge, factor on the gust risk
_VAN_MINUTES = 4.0  # per kilometre left after a loss, so that losing the drone is no short cut
_PAD_SPACING, _CHARGE_MINUTES, _CHARGE_UNITS, _SHELTER_MINUTES = 4, 4.0, 4, 3.0


def drone(distance: int, battery: int) -> dict[str, Any]:
    def after(km: int, charge: int, wind: str) -> str | tuple[int, int, str]:
        if charge < 0:
            return "battery empty"
        return "delivered" if km == distance else (km, charge, wind)

    def actions(state: tuple[int, int, str]) -> dict[str, Any]:
        km, charge, wind = state
        weather = _WEATHER[wind].items()
        choices: dict[str, Any] = {}
        for name, (minutes, drawn, exposure) in _FLIGHT.items():
            crash = exposure * _GUST[wind]
            onward = [
                (after(km + 1, charge - drawn - extra, next_wind), (1 - crash) * p * q)
                for extra, p in enumerate((1 - _HEADWIND[wind], _HEADWIND[wind]))
                for next_wind, q in weather
            ]
            loss = crash + sum(p for outcome, p in onward if outcome == "battery empty")
            choices[name] = {
                "cost": minutes + loss * _VAN_MINUTES * (distance + 1 - km),
                "next": [("crash", crash), *onward],
                "resources": {"charge": drawn + _HEADWIND[wind]},
            }
        if wind != "calm":
            choices["shelter"] = {"cost": _SHELTER_MINUTES, "next": {(km, charge, w): q for w, q in weather}}
        if km % _PAD_SPACING == 0 and charge < battery:
            charged = min(charge + _CHARGE_UNITS, battery)
            choices["recharge"] = {"cost": _CHARGE_MINUTES, "next": {(km, charged, w): q for w, q in weather}}
        return choices

    parts = explored_parts(
        (0, battery, "breeze"),
        actions,
        target="delivered",
        forbidden=lambda s: s in ("crash", "battery empty"),
    )
    return with_names(parts, lambda km, charge, wind: f"km {km} charge {charge} {wind}")
