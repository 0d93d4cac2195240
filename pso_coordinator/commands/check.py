"""`pso-coordinator check`: validates a config, its prices and its broker. It writes nothing."""

import argparse
from datetime import UTC, datetime

from adapters.cli.console import Commands
from adapters.cli.daemon_commands import add_check_command
from tieline_core.errors import located


def add_to(commands: Commands) -> None:
    add_check_command(commands, _run, offline_help="leave the broker and the meter alone")


def _run(arguments: argparse.Namespace) -> None:
    import asyncio

    from adapters.cli.alarm_command import check_notify
    from adapters.cli.checklist import Checklist, check_broker, check_page_token, check_price_units
    from adapters.series import SeriesMissing
    from pso_coordinator.config import load_coordinator
    from pso_coordinator.openings import PriceRequest
    from pso_coordinator.runtime.meter import check_meter
    from pso_coordinator.runtime.prices import Prices

    config, _ = load_coordinator(arguments.config)
    checks, calendar, prices = Checklist(), config.horizon, Prices(config, None)
    with located(arguments.config):
        prices.check()
        check_page_token(config.page)
        checks.passed(f"the config is valid, with {len(config.sites)} site(s) on the roster")
        if not config.sites:
            checks.warn("the roster is empty; add a site with `pso-coordinator enrol`")
        unlisted = [site for site in config.sites if site not in config.tie_limits_kw]
        if unlisted and len(config.sites) > 1:
            checks.warn(
                f"[tie_limits_kw] has no limit for {', '.join(unlisted)}; such a site is taken at "
                "its word, in the market and for its share of a connection"
            )
        check_price_units(config, checks)
        today, remarks = calendar.day_at(datetime.now(UTC)), []
        for day in (today, calendar.day_after(today)):
            try:
                remarks.append(prices.terms(PriceRequest(day))[0].remark)
                checks.passed(f"the prices for {day.label} are at hand")
            except SeriesMissing as error:
                what = "limits" if "_limit_kw" in error.field else "prices"
                checks.warn(f"no {what} for {day.label} yet: {error}")
        for remark in [*filter(None, remarks)][:1]:
            checks.warn(remark)
        asyncio.run(check_meter(config.meter, checks, offline=arguments.offline))
    asyncio.run(check_notify(config.notify, checks))
    if not arguments.offline:
        asyncio.run(check_broker(config.broker, "coordinator", checks))
    checks.finish()
