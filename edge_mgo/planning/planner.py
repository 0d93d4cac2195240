"""Answers each offer of one market with a plan that the site can keep.

The QP is compiled once; an offer changes only its cost. Every answer passes the plan check, so a
market can stop after any round.

The convex model lets a battery charge and discharge at once, which pays at negative prices and
which no battery can do. Where it does so, that step's direction is fixed and the QP solved again.
Directions are chosen afresh in the first rounds, while prices still move a lot, and are then
kept, so that the market has a convex problem to settle on.

A generator that can stop is on or off as the site last chose. In a market it chooses when it is
given a turn. Until then, and only if the offer allows it, a generator may be partly on; such an
answer is not a plan that can be kept. Where no turn comes, the site chooses at the offer's prices.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from edge_mgo.planning import SolverName
from edge_mgo.planning.check import SOC_TOLERANCE, breaches
from edge_mgo.planning.model import Compiled, compile_site
from edge_mgo.planning.plan import Plan, Shortfall
from edge_mgo.planning.problem import Problem
from edge_mgo.planning.program import Program
from edge_mgo.planning.shortfalls import missed_targets, unserved
from edge_mgo.planning.solvers import InfeasibleError, Solution, SolverError, Solvers
from edge_mgo.planning.switching import Switching
from edge_mgo.planning.turn import in_turn
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import KW_PER_MW
from tieline_core.offers import Offer, Standing

ROUNDS_TO_CHOOSE_DIRECTIONS = 4
PASSES_BEFORE_FIXING_ALL = 3
ROUNDS_TO_CHOOSE_UNASKED = 1, 4, 8, 16


class Planner:
    def __init__(self, problem: Problem, solver: SolverName = "ecos") -> None:
        self.problem, self._solver = problem, solver
        holds = any(each.kind == "hold" for each in problem.overrides)
        self._elastic = problem.agreed_kw is not None or holds
        self.compiled, self._solvers = self._compile(elastic=self._elastic)
        self._solution: Solution
        self._answers = 0
        self._directions: dict[str, Matrix] = {}
        """Per battery: +1 where it may only discharge, -1 where it may only charge."""
        self.switching = Switching(problem) if problem.plant.stoppable else None
        self._gets_turns = False
        self._last: Plan | None = None
        self._before_turn: tuple[int, Plan | None] | None = None

    def answer(self, offer: Offer) -> Plan:
        """Raises `SolverError` if no solver gives a plan that passes the check."""
        if self._answers < ROUNDS_TO_CHOOSE_DIRECTIONS:
            self.free_directions()
        self._answers += 1
        passes, chooses = 0, self._chooses(offer)
        while True:
            try:
                if chooses and self.switching:
                    self.switching.chosen = None
                    self.switching.choose(self.program(offer), self.compiled, self._solvers)
                    chooses = False
                self._solution = self._solvers.solve(self.program(offer))
            except (InfeasibleError, SolverError) as error:
                if not self._make_elastic():
                    raise SolverError(f"{self.problem.plant.name}: {error}") from None
                continue
            passes, x = passes + 1, self._solution.x
            if not self.fix_directions(x, everywhere=passes > PASSES_BEFORE_FIXING_ALL):
                self._last = self.plan_from(x, offer.prices_per_mwh, self._solvers.last_used)
                return self._last

    def program(self, offer: Offer) -> Program:
        """The compiled QP with the offer's prices and pull, and all that is fixed so far."""
        compiled, terms, size = self.compiled, self.problem.terms, self.compiled.size_kw
        base = compiled.program
        weight = np.outer(terms.scenarios.weights, self.problem.hours) / compiled.price_unit
        cost, curvature, centre = base.cost.copy(), base.curvature.copy(), base.centre.copy()
        cost[compiled.trade] += weight * (terms.floor if offer.turn else offer.prices_per_mwh)
        cost[compiled.volume] += weight * terms.fee
        if compiled.peaks is not None and terms.connection:
            charge = terms.connection.peak_per_kw * KW_PER_MW / compiled.price_unit
            cost[compiled.peaks] += charge * terms.scenarios.weights[:, None]
        if offer.pull is not None and offer.anchor_kw is not None:
            curvature[compiled.trade] = weight * offer.pull * size
            centre[compiled.trade] = offer.anchor_kw / size
        program = replace(base, cost=cost, curvature=curvature, centre=centre)
        for name, sign in self._directions.items():
            rows = program.picking(compiled.throughput[name][sign != 0])
            rows -= sparse.diags(sign[sign != 0]) @ program.picking(compiled.power[name][sign != 0])
            program = program.with_equal(rows, np.zeros(rows.shape[0]))
        if self.switching:
            program = self.switching.applied_to(program, compiled)
        if offer.turn:
            program = in_turn(program, compiled, self.problem, offer.turn, offer.prices_per_mwh)
        return program

    def free_directions(self) -> None:
        self._directions.clear()

    def fix_directions(self, x: Vector, *, everywhere: bool) -> bool:
        """Fix the direction of each step in which a battery burns energy. True if any was."""
        fixed = False
        for unit in self.problem.plant.batteries:
            net = x[self.compiled.power[unit.name]]
            both_ways = (x[self.compiled.throughput[unit.name]] - np.abs(net)) / 2
            loss = 1 / unit.discharge_efficiency - unit.charge_efficiency
            burnt = (
                both_ways * self.compiled.size_kw * self.problem.hours * loss / unit.capacity_kwh
            )
            if burnt.max(axis=0).sum() <= SOC_TOLERANCE / 2:
                continue
            sign = self._directions.setdefault(unit.name, np.zeros(net.shape))
            free = (sign == 0) & (everywhere | (burnt > SOC_TOLERANCE / 2 / net.shape[1]))
            sign[free] = np.where(net[free] > 0, 1.0, -1.0)
            fixed |= bool(free.any())
        return fixed

    def plan_from(self, x: Vector, prices_per_mwh: Matrix, solver: SolverName) -> Plan:
        problem, compiled, kw = self.problem, self.compiled, x * self.compiled.size_kw
        plant, switching = problem.plant, self.switching
        steered = {name: kw[columns] for name, columns in compiled.power.items()}
        running = switching.running(x, compiled) if switching else {}
        is_whole = switching is None or switching.is_whole(x, compiled)
        if is_whole:
            steered |= {name: np.where(on, steered[name], 0.0) for name, on in running.items()}
        plan = Plan(
            terms=problem.terms,
            levels=problem.levels,
            hours=problem.hours,
            load_kw=problem.load_kw,
            available_kw=problem.available_kw,
            soc_initial={unit.name: unit.start_soc for unit in plant.batteries},
            power_kw=problem.available_kw | steered,
            trade_kw=kw[compiled.trade].clip(*problem.tie_range_kw),
            unserved_kw=(
                np.zeros(problem.terms.shape)
                if compiled.unserved is None
                else kw[compiled.unserved]
            ),
            prices_per_mwh=prices_per_mwh,
            solver=solver,
            day_starts=list(problem.day_starts),
            running=running,
            limits_kw=problem.limits_kw,
            overrides=list(problem.overrides),
            unknown=list(problem.unknown),
        )
        if not is_whole:
            return plan.model_copy(update={"standing": "open"})
        if switching:
            plan = plan.model_copy(update={"standing": self._standing(plan)})
        if found := breaches(plan, plant):
            raise SolverError(f"{plant.name}: the plan failed its check: {'; '.join(found)}")
        found_short = self._shortfalls(plan)
        return plan.model_copy(update={"shortfalls": found_short}) if found_short else plan

    def _chooses(self, offer: Offer) -> bool:
        if self.switching is None:
            return False
        self._gets_turns |= offer.fractions or offer.turn is not None
        if offer.turn:
            if self._before_turn is None or self._before_turn[0] != offer.turn.number:
                self._before_turn = offer.turn.number, self._last
            return True
        if self._gets_turns:
            return self.switching.chosen is None and not offer.fractions
        return self._answers in ROUNDS_TO_CHOOSE_UNASKED

    def _standing(self, plan: Plan) -> Standing:
        """A change is valued halfway between the prices before it and after it."""
        if self._before_turn is None or (before := self._before_turn[1]) is None:
            return "kept"
        if before.standing == "open":
            return "better"
        if before.running == plan.running:
            return "kept"
        halfway = {"prices_per_mwh": (before.prices_per_mwh + plan.prices_per_mwh) / 2}
        old, new = (p.model_copy(update=halfway).cost(self.problem.plant) for p in (before, plan))
        return "better" if new.expected < old.expected else "worse"

    def _compile(self, *, elastic: bool) -> tuple[Compiled, Solvers]:
        return compile_site(self.problem, elastic=elastic), Solvers(self._solver)

    def _shortfalls(self, plan: Plan) -> list[Shortfall]:
        return unserved(plan, self.problem) + missed_targets(plan, self.problem)

    def _make_elastic(self) -> bool:
        """Let requirements give way. False if they already may."""
        if self._elastic:
            return False
        self._elastic = True
        self.compiled, self._solvers = self._compile(elastic=True)
        return True
