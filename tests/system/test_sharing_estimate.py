import pytest

from edge_mgo.records.savings import days_saving
from tests import small
from tests.system.memory import Town


@pytest.mark.slow
def test_the_estimate_of_what_sharing_saves_is_near_the_statement():
    document = small.document()
    document["market"]["settlement"] = "metered"
    town = Town(document=document)
    town.run(30)
    town.operate(4.5)
    grid, statements = town.case.terms.grid, town.coordinator_store.statements(*[town.market] * 2)
    billed = {name: each.saving_cents for name, each in statements}
    estimated = {
        name: days_saving(site.config, town.site_stores[name], grid, town.now.wall).sharing_cents
        for name, site in town.sites.items()
    }
    assert sum(billed.values()) > 500
    assert estimated == pytest.approx(billed, abs=0.05 * sum(billed.values()))
