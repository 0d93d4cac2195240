"""`pso-coordinator import-readings` and `accept-readings`. Both work beside the running daemon."""

import argparse
import math
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.cli.console import Commands, aligned
from adapters.cli.daemon_commands import add_config_command
from adapters.cli.layout_options import add_layout_options, layout_from
from tieline_core.errors import DeliveryError, InputError

if TYPE_CHECKING:
    from pso_coordinator.billing.corrections import Correction
    from pso_coordinator.config import CoordinatorConfig
    from pso_coordinator.runtime.store import Store


def add_to(commands: Commands) -> None:
    purpose = "correct provisional statements from a meter's export"
    parser = add_config_command(commands, "import-readings", purpose, _import_readings)
    add = parser.add_argument
    add("site", metavar="SITE")
    add("file", type=Path, metavar="FILE", help="power or energy, positive when the site buys")
    add("--export-column", metavar="NAME", help="what the site sold, to subtract from --column")
    add("--scale", type=float, default=1.0, metavar="N", help="a transformer's ratio, or -1")
    add("--overrule", action="store_true", help="trust the file, even on fully measured days")
    add("--dry-run", action="store_true", help="show what would change, and store nothing")
    add_layout_options(parser)

    purpose = "make provisional statements final on the readings that are stored"
    add = add_config_command(commands, "accept-readings", purpose, _accept_readings).add_argument
    add("--from", dest="since", metavar="DATE", required=True, help="the first day, as 2026-06-01")
    add("--to", dest="until", metavar="DATE", help="the last day, if it is not the first")
    add("--site", help="this member alone")
    add("--scale", type=float, default=1.0, metavar="N", help="multiply the readings of --site")
    add("--overrule", action="store_true", help="scale every reading, even a confirmed one")
    add("--dry-run", action="store_true", help="show what would change, and store nothing")


def _import_readings(arguments: argparse.Namespace) -> None:
    from pso_coordinator.billing import meter_import
    from pso_coordinator.config import load_coordinator
    from pso_coordinator.runtime.store import read_only
    from tieline_core.series import local_text

    config, folder = load_coordinator(arguments.config)
    site, file = arguments.site, arguments.file
    export = meter_import.read_meter_file(
        file, layout_from(arguments, file), arguments.export_column, arguments.scale
    )
    with read_only(folder) as store:
        now = datetime.now(UTC)
        found = list(meter_import.corrections(store, site, export, now, config.unmetered_kw))
        excess = _beyond_a_tie(found, config, store)
    if not found and site not in config.sites:
        raise InputError(f"{site!r} is not on the roster: {', '.join(config.sites)}")
    if not found:
        ends = (*export.kw.starts[:1], *export.kw.ends[-1:])
        span = " to ".join(local_text(at, config.horizon.timezone) for at in ends) or "empty"
        raise InputError(f"covers no whole step for which {site} is billed ({span})", file)
    if not arguments.overrule and (doubt := meter_import.contradiction(found) or excess):
        raise InputError(f"{doubt}, or add --overrule if the file is right", file)

    wanted = found
    if not arguments.overrule:
        wanted = [meter_import.beside_measured(each, export.kw) for each in found if each.is_open]
    if len(wanted) < len(found):
        print(f"Left {len(found) - len(wanted)} fully measured day(s) alone; see --overrule.")
    if wanted:
        _keep(wanted, folder, dry_run=arguments.dry_run)


def _accept_readings(arguments: argparse.Namespace) -> None:
    from pso_coordinator.billing.corrections import acceptances
    from pso_coordinator.billing.reports import BillingPeriod
    from pso_coordinator.config import load_coordinator
    from pso_coordinator.runtime.store import read_only

    config, folder = load_coordinator(arguments.config)
    period = BillingPeriod.of(arguments.since, arguments.until or arguments.since)
    site, scale, overrule = arguments.site, arguments.scale, arguments.overrule
    if not (math.isfinite(scale) and scale):
        raise InputError("must be a number other than 0", field="--scale")
    if scale != 1 and site is None:
        raise InputError("needs --site, since it corrects one meter", field="--scale")
    with read_only(folder) as store:
        keys = sorted({line.key for line in store.ledger(*period)} & {*store.billing_days()})
        found = list(acceptances(store, keys, site, scale, config.unmetered_kw, overrule=overrule))
        excess = _beyond_a_tie(found, config, store) if scale != 1 and not overrule else None
    if not found and site is not None and site not in config.sites:
        raise InputError(f"{site!r} is not on the roster: {', '.join(config.sites)}")
    if not keys:
        raise InputError("the period has no day that has been settled", field="--from")
    if excess:
        raise InputError(f"{excess}; add --overrule if that is right", field="--scale")
    if found:
        _keep(found, folder, dry_run=arguments.dry_run)
    elif scale != 1:
        print(f"Nothing was scaled: {site} has no unconfirmed readings then; see --overrule.")
    else:
        print("No readings of this period wait to be accepted.")


def _beyond_a_tie(
    found: list["Correction"], config: "CoordinatorConfig", store: "Store"
) -> str | None:
    from pso_coordinator.market.result import tie_limit_kw

    for each in found:
        limit_kw = tie_limit_kw(each.site, config.tie_limits_kw, store.result(each.grid.label))
        if limit_kw is not None and (words := each.beyond_the_tie(limit_kw)):
            return words
    return None


def _keep(found: list["Correction"], folder: Path, *, dry_run: bool) -> None:
    from adapters.host.status_socket import ask_status
    from pso_coordinator.runtime.store import Store

    print(_changes(found))
    if dry_run:
        print("Nothing was stored.")
        return
    count = 0
    with closing(Store(folder)) as store:
        for site in dict.fromkeys(each.site for each in found):
            readings = [r for each in found if each.site == site for r in each.readings()]
            if not store.keep_readings(site, readings, overrule=True):
                raise DeliveryError(f"{site}'s readings were not stored: {store.database.problem}")
            count += len(readings)
    when = "now" if ask_status(folder) else "when it next runs"
    print(f"Stored {count} reading(s). The coordinator revises the statements {when}.")


def _changes(days: list["Correction"]) -> str:
    import numpy as np

    rows = [("day", "site", "steps given", "kWh before", "kWh after", "still missing")]
    for day in days:
        before, after = (f"{np.nansum(e):z.3f}" for e in (day.stored.energy_kwh, day.corrected_kwh))
        given, missing = np.isfinite(day.energy_kwh).sum(), np.isnan(day.corrected_kwh).sum()
        rows.append((day.grid.label, day.site, str(given), before, after, str(missing)))
    return aligned(rows)
