"""The solvers that are tested here, and what each can do. Any other Pyomo solver works by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from safedp_opt._tuning import SOLVER_TOLERANCE


@dataclass(frozen=True)
class Known:
    package: str
    pyomo_name: str
    duals: bool = True
    bilinear: bool = True
    free_limit: str = "none"
    options: Mapping[str, Any] = field(default_factory=dict)
    """Tolerances tight enough for a relative gap of 1e-7."""

    @property
    def version(self) -> str | None:
        try:
            return metadata.version(self.package)
        except metadata.PackageNotFoundError:
            return None


TESTED_SOLVERS = {
    "highs": Known("highspy", "highs", bilinear=False),
    "gurobi": Known(
        "gurobipy",
        "gurobi_persistent",
        free_limit="2000 variables and 2000 rows; 200 variables if bilinear",
        options={
            "FeasibilityTol": SOLVER_TOLERANCE,
            "OptimalityTol": SOLVER_TOLERANCE,
            "IntFeasTol": SOLVER_TOLERANCE,
            "DualReductions": 0,
        },
    ),
    "cplex": Known(
        "cplex",
        "cplex_direct",
        bilinear=False,
        free_limit="1000 variables and 1000 rows",
        options={
            "simplex_tolerances_feasibility": SOLVER_TOLERANCE,
            "simplex_tolerances_optimality": SOLVER_TOLERANCE,
            "mip_tolerances_integrality": SOLVER_TOLERANCE,
            "mip_tolerances_absmipgap": 0.0,
        },
    ),
    "xpress": Known(
        "xpress",
        "xpress_direct",
        free_limit="5000 rows plus columns; 200 if bilinear",
        options={
            "feastol": SOLVER_TOLERANCE,
            "optimalitytol": SOLVER_TOLERANCE,
            "miptol": SOLVER_TOLERANCE,
            "miprelcutoff": 0.0,
            "mipaddcutoff": 0.0,
        },
    ),
    "scip": Known(
        "pyscipopt",
        "scip_direct",
        duals=False,
        options={
            "numerics/feastol": SOLVER_TOLERANCE,
            "numerics/dualfeastol": SOLVER_TOLERANCE,
            "misc/usesymmetry": 0,  # its detection ignores time limits, and takes minutes on similar states
        },
    ),
}
