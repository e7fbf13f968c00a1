"""The integer program of a batch, for users to read, extend and solve."""

from collections import Counter
from dataclasses import replace

import pulp

from tollway.admission.batch import Answer
from tollway.admission.ledger import Ledger
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.admission.solvers.ilp import keep_feasible
from tollway.admission.solvers.ilp_program import IntegerProgram
from tollway.admission.solvers.ilp_solvers import find_solver, run_solver
from tollway.errors import AnswerError, InputError, quoted
from tollway.simulation.run import Solution, solve_as_slot
from tollway.simulation.simulator import clocks
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario


class IlpModel:
    """A `pulp.LpProblem` that maximises the profit, and its 0/1 variables by name."""

    def __init__(self, scenario: Scenario, requests: Requests, settings: Settings) -> None:
        if (booked := requests.checked(scenario).start_slot > 0).any():
            raise InputError(
                f"request {quoted(requests.id[booked][0])} has a start_slot, but the model is that "
                "of one moment; `solve` and `simulate` take bookings"
            )
        network = Network(scenario)
        self._batch = Ledger.opening(network).batch(requests.checked(scenario), settings)
        self._program = IntegerProgram(self._batch, pruned=False)
        self.problem: pulp.LpProblem = self._program.problem
        self._profit = self._objective()
        ids = self._batch.requests.id.tolist()
        self.admit: dict[str, pulp.LpVariable] = dict(zip(ids, self._program.admit, strict=True))
        if len(self.admit) < len(ids):
            raise InputError(
                f"requests: the id {quoted(Counter(ids).most_common(1)[0][0])} repeats"
            )
        self.place: dict[tuple[str, int, str], pulp.LpVariable] = {
            (name, position, network.datacenter_names[datacenter]): variable
            for name, positions in zip(ids, self._program.place, strict=True)
            for position, choices in enumerate(positions)
            for datacenter, variable in choices.items()
        }

    def solve(self, solver: str | pulp.LpSolver | None = None) -> Solution:
        """Solve `problem` as it is now, by a solver of PuLP's or its name, and check the answer."""
        batch, started = self._batch, clocks()
        answer = self._answer(solver or batch.settings.solver)
        seconds, cpu_seconds = (clocks() - started).tolist()
        scenario = batch.network.scenario
        solution, _ = solve_as_slot(scenario, batch.requests, "ilp", batch.settings, answer)
        return replace(solution, seconds=seconds, cpu_seconds=cpu_seconds)

    def _answer(self, solver: str | pulp.LpSolver) -> Answer:
        problem, time_limit = self.problem, self._batch.settings.time_limit
        if isinstance(solver, str):
            solver = find_solver(solver, time_limit)
        elif not isinstance(solver, pulp.LpSolver):
            raise InputError(f"a solver is a name or a pulp.LpSolver, not {quoted(solver)}")
        if not self.admit:
            return replace(self._program.answer(), bound=0.0, optimal=True)
        proof = run_solver(problem, solver, time_limit)
        if problem.status == pulp.LpStatusInfeasible:
            raise InputError("the model has no solution: its constraints contradict each other")
        if not proof.found:
            raise AnswerError("the solver found no solution in its time, or the model is unbounded")
        values = (each.varValue or 0.0 for each in problem.variables() if self._is_choice(each))
        if any(abs(value - round(value)) > 1e-4 for value in values):
            raise AnswerError("the solution admits or places a part of a request")
        # Added constraints may well demand a request that does not pay.
        placement, _, all_fitted = keep_feasible(self._batch, self._program.answer(), may_lose=True)
        if not all_fitted:
            raise AnswerError(
                "the solution exceeds a capacity or a delay bound, either by the solver's "
                "tolerance or because one of the model's own constraints was changed"
            )
        is_profit = self._objective() == self._profit
        bound = proof.bound if is_profit and proof.bound < float("inf") else None
        new = placement.new > 0
        return Answer(placement.datacenter, new, placement.routes, bound, proof.optimal)

    def _is_choice(self, variable: pulp.LpVariable) -> bool:
        return bool(variable.name.startswith(("admit(", "place(", "cross(")))

    def _objective(self) -> tuple[int, float, dict[str, float]]:
        objective = self.problem.objective
        weights = {each.name: weight for each, weight in objective.items() if weight}
        return self.problem.sense, objective.constant, weights


def ilp_model(
    scenario: Scenario, requests: Requests, *, settings: Settings | None = None
) -> IlpModel:
    """The model that `ilp` solves. `settings` gives its `time_limit` and `solver`.

    >>> import tollway
    >>> scenario = tollway.generate(10, seed=1)
    >>> model = ilp_model(scenario, tollway.make_workload(scenario, requests=5))
    >>> model.problem += sum(model.admit.values()) <= 2
    >>> model.solve().admitted
    2
    """
    return IlpModel(scenario, requests, settings or Settings())
