"""The solvers that run inside Python. Each is asked itself why it stopped: Pyomo blurs or loses that."""

import contextlib
import importlib
import re
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from safedp_opt._solvers import highs
from safedp_opt._solvers.dialect import Dialect, limit_or
from safedp_opt._solvers.interrupts import deferred_interrupt
from safedp_opt._solvers.settings import Stop, Termination

_CPLEX_NODE_FAILED = 3019


@contextlib.contextmanager
def _replacing(interface: Any, method: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Pyomo has no hook between building the solver's model and solving it."""
    setattr(interface, method, wrapper)
    try:
        yield
    finally:
        delattr(interface, method)  # the cycle would keep the model and its licence alive


class Gurobi(Dialect):
    def stop(self, results: Any) -> Stop:
        said, native = super().stop(results), results.solution_loader._solver_model
        codes = importlib.import_module("gurobipy").GRB.Status
        names = (name for name in dir(codes) if name.isupper() and getattr(codes, name) == native.Status)
        reason = next(names, said.reason)
        feasible = said.feasible
        if feasible and reason != "OPTIMAL" and not (native.IsMIP or native.IsQCP):
            feasible = native.MaxVio <= native.Params.FeasibilityTol  # the barrier's last iterate counts too
        return Stop(limit_or(said.termination, reason), reason, feasible, said.bound)

    def iterations(self, results: Any) -> int:
        return int(results.extra_info.IterCount + results.extra_info.BarIterCount)


class _Unlocked:
    """A SCIP model that lets other threads run while it solves.

    Pyomo reads its log from a pipe, in a thread. Otherwise a long log fills the pipe, and both wait for ever.
    """

    def __init__(self, native: Any) -> None:
        self._native, self.optimize = native, native.optimizeNogil

    def __getattr__(self, name: str) -> Any:
        return getattr(self._native, name)


class Scip(Dialect):
    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        create = self.interface._create_solver_model

        def unlocked(*arguments: Any) -> Any:
            native, *rest = create(*arguments)
            return _Unlocked(native), *rest

        with _replacing(self.interface, "_create_solver_model", unlocked):
            yield

    def stop(self, results: Any) -> Stop:
        said, reason = super().stop(results), results.solution_loader._solver_model.getStatus()
        termination = said.termination if reason == "gaplimit" else limit_or(said.termination, reason)
        return said._replace(termination=termination, reason=reason)

    def iterations(self, results: Any) -> int:
        return int(results.solution_loader._solver_model.getNLPIterations())


class Xpress(Dialect):
    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Left to itself, Xpress lets Ctrl-C kill the interpreter."""
        apply_controls = self.interface._apply_solver_controls
        with contextlib.ExitStack() as stack:

            def prepare(problem: Any, config: Any) -> None:
                pressed = stack.enter_context(deferred_interrupt())

                def poll(running: Any, _: None) -> int:
                    if pressed():
                        running.interrupt()
                    return 0

                problem.controls.callbackfrommainthread = 1  # the only one in which Python sees a signal
                problem.addCheckTimeCallback(poll)
                apply_controls(problem, config)

            with _replacing(self.interface, "_apply_solver_controls", prepare):
                yield

    def stop(self, results: Any) -> Stop:
        for name in self.options:  # Xpress warns of a value out of range, and goes on with another
            if warning := re.search(rf"\?\d+ Warning: ({re.escape(name)} \(.*)", results.solver_log, re.I):
                raise ValueError(warning[1])
        said, native = super().stop(results), results.solution_loader._xp_prob.attributes
        xpress = importlib.import_module("xpress")
        if native.solvestatus == xpress.SolveStatus.COMPLETED:
            return said._replace(reason=xpress.SolStatus(native.solstatus).name)
        reason = xpress.StopType(native.stopstatus).name
        termination = Termination.LIMIT if reason == "MEMORYERROR" else said.termination
        # Until the root is solved, `bestbound` is not a bound.
        bound = native.bestbound if said.feasible or native.nodes > 1 else None
        return Stop(termination, reason, said.feasible, bound)

    def iterations(self, results: Any) -> int:
        return int(results.extra_info.simplex_iterations)


class Cplex(Dialect):
    def arguments(self) -> dict[str, Any]:
        limit = {"timelimit": seconds} if (seconds := self.seconds) else {}
        options = {"mip_tolerances_mipgap": min(self.gap, 1), **limit, **self.options}
        if "mipgap" in options:  # Pyomo's short name, which it sets before the long one
            options["mip_tolerances_mipgap"] = options.pop("mipgap")
        return {"options": {k.replace(".", "_"): v for k, v in options.items()}, "warmstart": self.warm}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """CPLEX raises if the LP of a node stops at a limit, though it still holds the incumbent."""
        apply_solver = self.interface._apply_solver

        def tolerantly() -> Any:
            try:
                return apply_solver()
            except importlib.import_module("cplex.exceptions").CplexSolverError as error:
                if error.args[2] != _CPLEX_NODE_FAILED:
                    raise
                self.interface._wallclock_time = 0.0
                return SimpleNamespace(rc=None, log=None)

        with _replacing(self.interface, "_apply_solver", tolerantly):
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
        termination = limit_or(super().stop(results).termination, reason)
        if "time_limit" in reason:  # "dettime" counts work
            termination = Termination.LIMIT if "dettime" in reason else Termination.TIME_LIMIT
        feasible = solution.get_solution_type() != solution.type.none and solution.is_primal_feasible()
        searched = termination.keeps_progress and self.whole
        return Stop(termination, reason, feasible, solution.MIP.get_best_objective() if searched else None)

    def _met_its_target(self) -> bool:
        """CPLEX gives a stop at `lowerobjstop` the status of Ctrl-C."""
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
        with highs.interruptible(self.interface._solver_model, self.clock.silent(), bool(self.whole)):
            yield

    def stop(self, results: Any) -> Stop:
        return highs.stop_of(self.interface._solver_model)

    def iterations(self, results: Any) -> int:
        return highs.iterations_of(self.interface._solver_model)
