"""`edge-mgo override` and `edge-mgo statements`, beside a real daemon."""

import asyncio
import json
import stat

from adapters.host.status_socket import REQUEST_SOCKET_NAME
from edge_mgo.cli import main


async def test_an_override_steers_the_plant_and_outlives_a_kill(build, capsys):
    live = await build("mill")
    await live.start("mill")
    await live.run(5)
    config, battery = live.paths["mill"], live.world.sites["mill"].machines["battery"]

    async def command(name, *words):
        code = await asyncio.to_thread(main, [name, str(config), *words])
        return code, "".join(capsys.readouterr())

    code, said = await command("override", "hold", "battery", "-40", "--for", "1h")
    assert (code, said[:49]) == (0, "Set override 1: battery is held at -40 kW until 2")
    code, said = await command("override", "hold", "battery", "900", "--for", "1h")
    assert (code, "-200 to 200 kW, not at 900" in said) == (2, True)
    assert stat.S_IMODE((live.state_folder("mill") / REQUEST_SOCKET_NAME).stat().st_mode) == 0o600

    await live.stop("mill", kill=True)
    assert (await command("override", "end", "1"))[0] == 1
    code, said = await command("statements")
    assert (code, said.split(",")[0]) == (0, "market")
    await live.start("mill")
    await live.until(lambda: abs(battery.power_kw + 40) < 0.5, moving=True)
    assert "battery: You hold it at -40 kW." in (await command("status"))[1]
    assert "on the command line" in (await command("override"))[1]
    assert (await command("override", "end", "diesel"))[0] == 2
    outcome = json.loads((await command("override", "end", "battery", "--json"))[1])
    assert ([each["ended"] for each in outcome["changed"]], outcome["overrides"]) == ([True], [])
