"""The backtest's report, for someone who is deciding whether to join."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tieline_lab.backtest.result import STRATEGIES, Result, comparison
from tieline_lab.report.page import Page, Section, Sheet, counted
from tieline_lab.report.plots import COLOURS, Plot, plot

Document = dict[str, Any]

MOST_LISTED = 12
_COLOUR = dict(zip(STRATEGIES, COLOURS, strict=False))
_MEANINGS = [
    "Cooperative robust: the sites trade in the day-ahead market, and hold and share reserve for "
    "their forecast bands.",
    "Cooperative deterministic: the same market on the forecast alone. The grid takes the errors.",
    "Isolated: each site makes the robust plan by itself and trades at the grid's prices.",
    "Self-consumption: no plan. Batteries take the surplus and cover the deficit, and generators "
    "cover the rest when fuel is cheaper than the grid.",
    "Perfect foresight: the whole period planned at once on what really happened, with no reserve, "
    "daily final charge or fee. No strategy that keeps the limits can beat its total; its split "
    "between sites is at marginal prices and bounds no single site.",
]


def backtest_page(result: Result, document: Document) -> Page:
    sites = list(document["forecasts"])
    return Page(
        document["name"],
        f"Backtest of {counted(len(sites), 'site')} over {counted(document['days'], 'day')}, "
        f"{document['first_day']} to {document['last_day']}",
        [
            Section(
                "All sites together",
                [
                    Sheet(comparison(document), "Totals. Peaks and deviation are of the net flow."),
                    _savings_over_time(result, document),
                    _MEANINGS,
                    "Members are taken to share one grid connection, so that energy which passes "
                    "between them pays the operator's fee and none of the grid's charges.",
                    *document["notes"],
                ],
            ),
            Section(
                "Each site",
                [
                    _savings_by_site(document, sites),
                    *(Sheet(comparison(document, site), site) for site in sites),
                ],
            ),
            Section("Where the money goes", [_parts(document), _valuation(document)]),
            Section("The grid connection", [_exchange(result)]),
            Section("Forecasts", _forecasts(document)),
            Section("How the days ran", _running(result, document)),
        ],
        _headlines(document, sites),
    )


def _saving(document: Document, name: str, site: str | None = None) -> float:
    alone, cost = (
        (each["total"] if site is None else each["microgrids"][site])["cost"]
        for each in (document["strategies"]["isolated"], document["strategies"][name])
    )
    return float(alone - cost)


def _headlines(document: Document, sites: list[str]) -> list[tuple[str, str]]:
    alone = document["strategies"]["isolated"]["total"]["cost"]

    def against_alone(name: str, how: str) -> tuple[str, str]:
        saving = _saving(document, name)
        share = f" ({abs(saving) / alone:.1%})" if alone > 0 else ""
        word = "saved" if saving > -0.5 else "lost"
        return f"{abs(saving):,.0f} {document['currency']}", f"{word} {how}{share}"

    gaining = sum(_saving(document, "robust", site) >= 0.5 for site in sites)
    broken = document["strategies"]["robust"]["total"]["limit_violations"]
    return [
        against_alone("robust", "by joining with robust plans, against trading alone"),
        against_alone("deterministic", "by joining with deterministic plans"),
        (f"{gaining} of {len(sites)} sites", "pay less in the robust market than alone"),
        (counted(broken, "violation"), "of the plant's limits in the robust market"),
    ]


def _savings_over_time(result: Result, document: Document) -> Plot:
    grids = [day.terms.grid for day in result.history.days]
    days = np.datetime64(grids[0].day) + np.arange(len(grids) + 1)
    daily = {name: np.array(each["daily_cost"]) for name, each in document["strategies"].items()}

    def draw(axes: Axes, _: int) -> None:
        for name, label in STRATEGIES.items():
            saved = np.r_[0, np.cumsum(daily["isolated"] - daily[name])]
            axes.plot(
                days, saved, "--" if name == "foresight" else "-", c=_COLOUR[name], label=label
            )
        axes.set(ylabel=f"saved {document['currency']}")

    return plot("Savings against isolated trading, as they add up.", [""], draw)


def _savings_by_site(document: Document, sites: list[str]) -> Plot:
    def draw(axes: Axes, _: int) -> None:
        for place, name in enumerate(("robust", "deterministic", "foresight")):
            saved = [_saving(document, name, site) for site in sites]
            at = np.arange(len(sites)) + (place - 1) * 0.26
            axes.bar(at, saved, 0.24, color=_COLOUR[name], label=STRATEGIES[name])
        axes.set_xticks(range(len(sites)), sites, rotation=90 * (len("".join(sites)) > 80))
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(ylabel=f"saved {document['currency']}")

    return plot("What each site saves against trading alone.", [""], draw)


def _parts(document: Document) -> Sheet:
    header = ["", "Fuel, wear and shifting", "Bills", "Shed load", "Beyond the tie limit"]
    rows = [[*header, "Stored energy used", "Cost", "Of which to the operator"]]
    for name, each in document["strategies"].items():
        total = each["total"]
        amounts = *total["cost_parts"].values(), total["cost"], each["operator_income"]
        rows.append([STRATEGIES[name], *(f"{amount:z,.0f}" for amount in amounts)])
    return Sheet(rows, f"In {document['currency'] or 'the currency of the prices'}.")


def _valuation(document: Document) -> str:
    values = document["values"]
    shed = ", ".join(dict.fromkeys(f"{each:,.0f}" for each in values["shed_per_mwh"].values()))
    return (
        "Every strategy is valued alike, per MWh: energy beyond a tie limit (unserved load, or a "
        f"surplus with nowhere to go) at {values['unserved_per_mwh']:,.0f}; the change in stored "
        f"energy at {values['stored_per_mwh']:,.0f}"
        + (f"; flexible load that is shed and not made up that day at {shed}." if shed else ".")
    )


def _exchange(result: Result) -> Plot:
    def draw(axes: Axes, _: int) -> None:
        for name, label in STRATEGIES.items():
            net_kw = result.books[name].tie_kw.sum(axis=0)
            percent = np.linspace(0, 100, 201)
            axes.plot(percent, np.percentile(net_kw, 100 - percent), c=_COLOUR[name], label=label)
        axes.set(xlabel="% of the time that it is exceeded", ylabel="net import kW")

    return plot("The sites' net import from the main grid, from highest to lowest.", [""], draw)


def _forecasts(document: Document) -> list[str | list[str] | Sheet]:
    rows = [["", "Mean kW", "Mean error kW", "Steps within the band"]] + [
        [
            f"{site}: {name}",
            f"{q['mean_kw']:z,.1f}",
            f"{q['mean_error_kw']:,.1f}",
            f"{q['in_band']:.0%}",
        ]
        for site, series in document["forecasts"].items()
        for name, q in series.items()
    ]
    return [
        "Each day is forecast once, from what was known when its market opened the day before. All "
        "three planning strategies use the same forecasts.",
        Sheet(rows),
        _some(document["warnings"]),
    ]


def _running(result: Result, document: Document) -> list[str | list[str] | Sheet]:
    rows = [["", "Mean rounds", "Markets stopped early", "Plans made again", "Plans that failed"]]
    events = []
    for name, each in document["strategies"].items():
        if name in ("robust", "deterministic", "isolated"):
            rounds = f"{each['mean_rounds']:.1f}" if each["mean_rounds"] else ""
            counts = each["markets_stopped_early"], each["replans"], len(each["failures"])
            rows.append([STRATEGIES[name], rounds, *map(str, counts)])
        broken = [
            f"{one['site']} broke {one['limit']} by {one['by']:.3g} at {one['at']}"
            for one in each["violations"]
        ]
        events += [f"{STRATEGIES[name]}: {line}" for line in _some(each["failures"] + broken)]
    history = result.history
    return [
        f"Market steps are {60 * history.step_hours:g} minutes and control cycles "
        f"{60 * history.step_hours / history.cycles_per_step:g}; plans were solved with "
        f"{result.solver}. The simulated plant, not the controller, counts violations.",
        Sheet(rows),
        events,
    ]


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_LISTED
    return lines[:MOST_LISTED] + [f"and {more} more, which --json lists"] * (more > 0)
