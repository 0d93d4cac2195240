"""The study's report."""

from tieline_lab.report.page import Page, Section, Sheet, counted
from tieline_lab.study import findings, plots
from tieline_lab.study.run import MOST_AUTO_ROUNDS, P0, Study

_FEE_RULES = {
    "all": "Every traded MWh pays the fee, also what passes to the main grid, so a site can be "
    "worse off than alone.",
    "shared": "Only energy matched between members pays the fee, so no member's price is worse "
    "than the grid's.",
}


def study_page(study: Study) -> Page:
    robust, alone, terms = study.robust, study.isolated[P0], study.robust.terms
    money = f"In {terms.currency or 'the currency of the prices'}"
    hidden = findings.hidden_table(study)
    sections = [
        Section(
            "Cooperative against isolated",
            [
                "Isolated sites make the same robust plan, but trade with the main grid alone. "
                + _FEE_RULES[terms.fee_on],
                Sheet(findings.joining_table(study), f"Expected cost at p0 = {P0}. {money}."),
                plots.joining(study),
            ],
        ),
        Section("Prices", [plots.prices(study)]),
        Section(
            "Robust against deterministic",
            [
                "The energy cost is that of the day as forecast. The reserve cost is what the "
                "other scenarios add on average. A deterministic plan is for the forecast alone.",
                Sheet(findings.table_iii(study), f"The paper's Table III. {money}."),
                Sheet(
                    hidden,
                    "Shed load and a low final charge cost little in the model, so a reserve cost "
                    "can be negative. This is what the costs leave out.",
                )
                if hidden[1:]
                else "",
            ],
        ),
        Section(
            "Dispatch and reserve",
            [
                plots.dispatch(study, robust, "Power supplied to each site, in the market."),
                plots.trades(study),
                plots.dispatch(study, alone, "Power supplied to each site, when isolated."),
            ],
        ),
        Section(
            "The grid connection",
            [
                "Contracted demand and supply are the most net import and export in any scenario. "
                "Isolated sites are shown netted at one connection, and as the sum of their own "
                "peaks.",
                Sheet(findings.contract_table(study)),
                plots.exchange(
                    {"Cooperative": robust, "Isolated, netted": alone},
                    "Exchange with the main grid.",
                ),
            ],
        ),
        Section(
            "Convergence",
            [
                "The sub-gradient is the paper's Algorithm 1. The default method needs no step "
                f"size, and was allowed {MOST_AUTO_ROUNDS} rounds.",
                Sheet(findings.rounds_table(study), f"Rounds and total cost. {money}."),
                plots.rounds_against_step(study),
                plots.convergence(study),
            ],
        ),
        Section(
            "Eight scenarios against 32",
            [
                what_32_rows_are(len(robust.plants)),
                Sheet(findings.vertices_table(study)),
                plots.exchange(
                    {"L8": robust, "32 rows": study.vertices},
                    "Net import, by array.",
                ),
            ],
        ),
    ]
    if limits := study.scope.cuts + findings.caveats(study):
        sections.insert(0, Section("What was cut or fell short", [limits]))
    subtitle = (
        f"Study of {counted(len(robust.plants), 'site')} on {terms.grid.label}, in "
        f"{counted(terms.grid.steps, 'step')} of {terms.grid.step_minutes} minutes, solved with "
        f"{robust.solver}. These are plans for one day; a backtest shows how plans turn out."
    )
    return Page(study.name, subtitle, sections, _headlines(study))


def what_32_rows_are(sites: int) -> str:
    box = f"The price and {counted(sites, 'site')} are each high or low: 2^{sites + 1} vertices."
    if sites <= 4:
        return f"{box} The 32 rows hold all of them, each equally often."
    return (
        f"{box} The 32 rows are a larger orthogonal sample of them, not all. Sites err together "
        "where they share a column: beyond 6 sites in L8, and beyond 30 here."
    )


def _headlines(study: Study) -> list[tuple[str, str]]:
    robust, alone = study.robust, study.isolated[P0]
    saving = alone.total_cost - robust.total_cost
    gaining = sum(
        own.expected - shared.expected >= 0.005
        for own, shared in zip(alone.costs, robust.costs, strict=True)
    )
    word = "saved" if saving > -0.005 else "lost"
    return [
        (
            f"{abs(saving):,.2f} {robust.terms.currency}",
            f"{word} in expectation, against trading alone",
        ),
        (f"{gaining} of {len(robust.plants)} sites", "pay less in the market than alone"),
        (
            f"{findings.contracted_kw(robust)[0]:z,.0f} kW",
            f"contracted demand, against {findings.contracted_kw(alone)[0]:z,.0f} kW when isolated",
        ),
        (
            counted(len(robust.rounds), "round"),
            "to clear the market" if robust.converged else "did not clear the market",
        ),
    ]
