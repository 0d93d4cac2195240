"""Settles each day that has ended, and delivers the statements.

A day is billed by the rule that was stored with it. It is settled again whenever a reading, a
balancing price or an acknowledgement for it arrives, and the day that bills a month's peak whenever
one arrives for that month. A statement gets a new revision only if it changes. A revision replaces
the one before, so nothing is billed twice.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, replace
from datetime import timedelta

from pso_coordinator.billing.awarded import settle_awarded
from pso_coordinator.billing.metered import settle_metered
from pso_coordinator.billing.peak import with_peak
from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.settlement import Bill, BillingDay, Metered, SettlementRule
from pso_coordinator.billing.trust import checked_readings
from tieline_core.market import SettlementName
from tieline_core.messages import LIFETIME, Letter, Statement
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

WAIT_FOR_READINGS = timedelta(minutes=15)
"""How long after a day ends missing readings delay its first, provisional statements."""
STATEMENTS_AT_ONCE = 20
NAMED = 3
"""The most sites, and the most reasons, that are named for a day that is held."""
RULES: dict[SettlementName, SettlementRule] = {"awarded": settle_awarded, "metered": settle_metered}


class Billing:
    def __init__(self, store: BillingRecords, unmetered_kw: float = 0.0) -> None:
        self._store, self._unmetered_kw = store, unmetered_kw

    def settle_due(self, now: Now) -> bool:
        """Settle the past days that have changed. Returns true if there was one.

        It uses only the store, so it may run on a thread beside everything else.
        """
        settled = False
        for key, changes in self._store.unsettled(now.wall).items():
            day = self._store.billing_day(key)
            commitments = self._store.commitments(day)
            metered = checked_readings(self._store, day, commitments, self._unmetered_kw)
            settlement = RULES[day.settlement](day, commitments, metered)
            if settlement.provisional and now.wall < day.grid.end + WAIT_FOR_READINGS:
                continue
            settlement = with_peak(settlement, day, self._store, self._unmetered_kw)
            settlement = replace(settlement, held_for=_held_for(metered))
            before = dict(self._store.statements(key, key))
            revised = {
                site: _statement(day, commitments.run, bill, before.get(site), now)
                for site, bill in settlement.bills.items()
                if site not in before or _differs(before[site], bill)
            }
            self._store.keep_settlement(key, changes, settlement, revised)
            if revised:
                log.info("settled %s%s", key, " provisionally" * settlement.provisional)
            settled = True
        return settled

    def undelivered(self, site: str, now: Now) -> list[Letter]:
        fresh = {"sent": now.wall, "expires": now.wall + LIFETIME}
        statements = self._store.undelivered(site, STATEMENTS_AT_ONCE)
        return [Letter(site, statement.model_copy(update=fresh)) for statement in statements]


def _held_for(metered: Mapping[str, Metered]) -> str | None:
    sites_by_doubt = defaultdict[str, list[str]](list)
    for site, each in metered.items():
        for doubt in each.faults or each.doubts:
            sites_by_doubt[doubt].append(site)
    reasons = [
        f"{', '.join(sites) if len(sites) <= NAMED else f'{len(sites)} sites'}: {doubt}"
        for doubt, sites in sites_by_doubt.items()
    ]
    return "; ".join(reasons[:NAMED]) or None


def _differs(statement: Statement, bill: Bill) -> bool:
    """What the first release left out of a statement, or of its note, is no reason to revise it."""
    fields = asdict(bill)
    if statement.grid_only_cents is None:
        del fields["grid_only_cents"], fields["note"]
    return any(getattr(statement, key) != value for key, value in fields.items())


def _statement(
    day: BillingDay, run: int, bill: Bill, before: Statement | None, now: Now
) -> Statement:
    return Statement.at(
        now.wall,
        market=day.key,
        run=run,
        revision=before.revision + 1 if before else 1,
        currency=day.terms.currency,
        total_cents=bill.total_cents,
        saving_cents=bill.saving_cents,
        **asdict(bill),
    )
