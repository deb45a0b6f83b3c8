"""Solvers that run as Python libraries. Pyomo loses detail on why they stopped, so each is asked directly."""

import contextlib
import importlib
import re
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from safedp_opt._solvers import highs
from safedp_opt._solvers.dialect import Dialect, limit_if_named
from safedp_opt._solvers.interrupts import deferred_interrupt
from safedp_opt._solvers.settings import Stop, Termination

_CPLEX_NODE_FAILED = 3019


@contextlib.contextmanager
def _replacing(interface: Any, method: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Replace a method temporarily, since Pyomo has no hook between building a model and solving it."""
    setattr(interface, method, wrapper)
    try:
        yield
    finally:
        delattr(interface, method)  # the reference cycle would keep the model and its licence alive


class Gurobi(Dialect):
    def stop(self, results: Any) -> Stop:
        reported, native = super().stop(results), results.solution_loader._solver_model
        codes = importlib.import_module("gurobipy").GRB.Status
        names = (name for name in dir(codes) if name.isupper() and getattr(codes, name) == native.Status)
        reason = next(names, reported.reason)
        feasible = reported.feasible
        if feasible and reason != "OPTIMAL" and not (native.IsMIP or native.IsQCP):
            # The barrier method's last iterate is reported as a solution, even if it is infeasible.
            feasible = native.MaxVio <= native.Params.FeasibilityTol
        return Stop(limit_if_named(reported.termination, reason), reason, feasible, reported.bound)

    def iterations(self, results: Any) -> int:
        return int(results.extra_info.IterCount + results.extra_info.BarIterCount)


class _ScipWithoutGil:
    """A SCIP model that releases the GIL while it solves.

    Pyomo reads SCIP's log from a pipe, in a thread. With the GIL held, a long log fills the pipe and
    deadlocks.
    """

    def __init__(self, native: Any) -> None:
        self._native, self.optimize = native, native.optimizeNogil

    def __getattr__(self, name: str) -> Any:
        return getattr(self._native, name)


class Scip(Dialect):
    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        create = self.interface._create_solver_model

        def create_without_gil(*arguments: Any) -> Any:
            native, *rest = create(*arguments)
            return _ScipWithoutGil(native), *rest

        with _replacing(self.interface, "_create_solver_model", create_without_gil):
            yield

    def stop(self, results: Any) -> Stop:
        reported, reason = super().stop(results), results.solution_loader._solver_model.getStatus()
        termination = (
            reported.termination if reason == "gaplimit" else limit_if_named(reported.termination, reason)
        )
        return reported._replace(termination=termination, reason=reason)

    def iterations(self, results: Any) -> int:
        return int(results.solution_loader._solver_model.getNLPIterations())


class Xpress(Dialect):
    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Poll for Ctrl-C in a callback, since by default Xpress lets it kill the interpreter."""
        apply_controls = self.interface._apply_solver_controls
        with contextlib.ExitStack() as stack:

            def prepare(problem: Any, config: Any) -> None:
                pressed = stack.enter_context(deferred_interrupt())

                def poll(running: Any, _: None) -> int:
                    if pressed():
                        running.interrupt()
                    return 0

                problem.controls.callbackfrommainthread = 1  # Python sees signals only in the main thread
                problem.addCheckTimeCallback(poll)
                apply_controls(problem, config)

            with _replacing(self.interface, "_apply_solver_controls", prepare):
                yield

    def stop(self, results: Any) -> Stop:
        for name in self.options:  # Xpress warns of a value out of range, and goes on with another
            if warning := re.search(rf"\?\d+ Warning: ({re.escape(name)} \(.*)", results.solver_log, re.I):
                raise ValueError(warning[1])
        reported, native = super().stop(results), results.solution_loader._xp_prob.attributes
        xpress = importlib.import_module("xpress")
        if native.solvestatus == xpress.SolveStatus.COMPLETED:
            return reported._replace(reason=xpress.SolStatus(native.solstatus).name)
        reason = xpress.StopType(native.stopstatus).name
        termination = Termination.LIMIT if reason == "MEMORYERROR" else reported.termination
        # Until the root is solved, `bestbound` is not a bound.
        bound = native.bestbound if reported.feasible or native.nodes > 1 else None
        return Stop(termination, reason, reported.feasible, bound)

    def iterations(self, results: Any) -> int:
        return int(results.extra_info.simplex_iterations)


class Cplex(Dialect):
    def arguments(self) -> dict[str, Any]:
        limit = {"timelimit": seconds} if (seconds := self.seconds) else {}
        options = {"mip_tolerances_mipgap": min(self.gap, 1), **limit, **self.options}
        if "mipgap" in options:  # Pyomo's short name, which it sets before the long one
            options["mip_tolerances_mipgap"] = options.pop("mipgap")
        return {
            "options": {k.replace(".", "_"): v for k, v in options.items()},
            "warmstart": self.has_warm_start,
        }

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """CPLEX raises if the LP of a node stops at a limit, though it still holds the incumbent."""
        apply_solver = self.interface._apply_solver

        def apply_ignoring_node_failure() -> Any:
            try:
                return apply_solver()
            except importlib.import_module("cplex.exceptions").CplexSolverError as error:
                if error.args[2] != _CPLEX_NODE_FAILED:
                    raise
                self.interface._wallclock_time = 0.0
                return SimpleNamespace(rc=None, log=None)

        with _replacing(self.interface, "_apply_solver", apply_ignoring_node_failure):
            yield

    def stop(self, results: Any) -> Stop:
        solution = self.interface._solver_model.solution
        reason = solution.status[solution.get_status()]
        if reason in ("fail_feasible", "fail_infeasible"):
            reason = solution.status[solution.MIP.get_subproblem_status()]
        if reason == "MIP_abort_feasible" and self._met_its_target():
            reason = "objective limit"
        elif reason in ("abort_user", "MIP_abort_feasible", "MIP_abort_infeasible"):
            raise KeyboardInterrupt
        termination = limit_if_named(super().stop(results).termination, reason)
        if "time_limit" in reason:  # "dettime" is deterministic time, which measures work
            termination = Termination.LIMIT if "dettime" in reason else Termination.TIME_LIMIT
        feasible = solution.get_solution_type() != solution.type.none and solution.is_primal_feasible()
        searched = termination.keeps_progress and self.integer_variables
        return Stop(termination, reason, feasible, solution.MIP.get_best_objective() if searched else None)

    def _met_its_target(self) -> bool:
        """Whether `lowerobjstop` was reached. CPLEX reports that with the same status as Ctrl-C."""
        native = self.interface._solver_model
        return bool(native.solution.get_objective_value() <= native.parameters.mip.limits.lowerobjstop.get())

    def iterations(self, results: Any) -> int:
        return int(self.interface._solver_model.solution.progress.get_num_iterations())


class AppsiHighs(Dialect):
    def arguments(self) -> dict[str, Any]:
        options = highs.options_for(self.options, self.clock, self.gap)
        checked = highs.configured(options)  # this interface ignores a bad name, or a value of the wrong type
        return {"options": {name: checked.getOptionValue(name)[1] for name in options}}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.interface.set_instance(self.model)
        with highs.interruptible(
            self.interface._solver_model, self.clock.silent(), bool(self.integer_variables)
        ):
            yield

    def stop(self, results: Any) -> Stop:
        return highs.stop_of(self.interface._solver_model)

    def iterations(self, results: Any) -> int:
        return highs.iterations_of(self.interface._solver_model)
