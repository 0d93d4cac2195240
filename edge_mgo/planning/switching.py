"""Which of a site's generators are on in each step: what is held, what is chosen, what is open."""

from dataclasses import replace

import numpy as np

from edge_mgo.planning.check import GRACE_MINUTES
from edge_mgo.planning.integer import solve_whole
from edge_mgo.planning.model import Compiled
from edge_mgo.planning.problem import Problem
from edge_mgo.planning.program import Program
from edge_mgo.planning.solvers import Solvers
from edge_mgo.planning.template import Columns
from tieline_core.arrays import Matrix, Vector

WHOLE_WITHIN = 1e-6
IDLING = 1e-5
"""A token cost of being on, per hour and in the model's units, so that an idle set is stopped."""


class Switching:
    """A matrix has a row for each generator that can stop, and begins a step before the plan."""

    def __init__(self, problem: Problem) -> None:
        units, self._hours = problem.plant.stoppable, problem.hours
        begins = np.append(-np.inf, np.cumsum(problem.hours) - problem.hours)
        self._names = [unit.name for unit in units]
        self._held = np.array(
            [
                np.where(begins < unit.held_hours - GRACE_MINUTES / 60 - 1e-9, unit.run.on, np.nan)
                for unit in units
            ]
        )
        for held, name in zip(self._held, self._names, strict=True):
            if asked := problem.overridden.get(name):
                # Once it has been out, its earlier run binds it no longer.
                held[1:][np.logical_or.accumulate(asked.out) & (held[1:] == 1)] = np.nan
                held[1:][asked.out] = 0.0
        self.chosen: Matrix | None = None

    def columns(self, compiled: Compiled) -> Columns:
        return np.vstack([compiled.running[name] for name in self._names])

    def applied_to(self, program: Program, compiled: Compiled) -> Program:
        columns, values = self.columns(compiled), self._held if self.chosen is None else self.chosen
        cost, fixed = program.cost.copy(), ~np.isnan(values)
        cost[columns[:, 1:]] += IDLING * self._hours
        return replace(program, cost=cost).with_equal(
            program.picking(columns[fixed]), values[fixed]
        )

    def choose(self, program: Program, compiled: Compiled, solvers: Solvers) -> None:
        """`program` must leave the choice open. Mostly its own solution is whole already."""
        x, columns = solvers.solve(program).x, self.columns(compiled)
        if not self.is_whole(x, compiled):
            x = solve_whole(program, columns, x)
        self.chosen = np.abs(x[columns].round())

    def is_whole(self, x: Vector, compiled: Compiled) -> bool:
        running = x[self.columns(compiled)]
        return self.chosen is not None or np.abs(running - running.round()).max() < WHOLE_WITHIN

    def running(self, x: Vector, compiled: Compiled) -> dict[str, list[bool]]:
        return dict(
            zip(self._names, (x[self.columns(compiled)[:, 1:]] > 0.5).tolist(), strict=True)
        )
