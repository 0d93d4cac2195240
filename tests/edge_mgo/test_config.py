import re
from pathlib import Path

import pytest

from edge_mgo.cli import main
from tests.brokers import free_port

EXAMPLE = Path(__file__).resolve().parents[2] / "config" / "site.toml"


def test_the_example_is_valid(capsys):
    assert main(["check", str(EXAMPLE), "--offline"]) == 0
    assert "forecast load, pv from its own telemetry" in capsys.readouterr().out


@pytest.mark.parametrize("command", [["run"], ["check", "--offline"]])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("soc_min", "soc_minimum", "batteries[battery].soc_minimum: unknown key"),
        ("soc_min = 0.15", "charge_efficiency = 97", "(for 97 %, write 0.97)"),
        ("max_kw = 200", "max_kw = nan", "generators[diesel].max_kw: must be a finite number"),
        ("[load]", "[load]\nforecast_kw = [1, 2]", "load.forecast_kw: has 2 values"),
        ("# export_limit_kw = 0", "export_limit_kw = [0, 0]", "export_limit_kw: has 2 values"),
        ("[devices.pv]", "[devices.solar]", "devices.solar: is none of the site's"),
        ("[devices.tie]", "[devices.load]", "devices.tie: is required"),
        ('"generic-generator"', '"eastron"\nunit = 999', "devices.diesel.unit"),
        ('"generic-generator"', '"generic-flexible-load"', "devices.diesel.profile"),
        ("Europe/Berlin", "Berlin", "horizon.timezone: 'Berlin' is not a time zone"),
        ("# [page]", '[page]\nhost = "0.0.0.0"', "page: a page on 0.0.0.0 needs a token_file"),
        ("# [page]", '[broker]\nhost = "room.example"', "as plain text"),
    ],
)
def test_a_wrong_config_is_refused_before_anything_starts(
    tmp_path, capsys, command, old, new, message
):
    path, text = tmp_path / "site.toml", EXAMPLE.read_text()
    assert old in text
    # If a config were taken by mistake, its daemon must find no device outside this test.
    text = re.sub(r'address = ".*"', f'address = "tcp://127.0.0.1:{free_port()}"', text)
    path.write_text(text.replace(old, new))
    assert main([*command, str(path)]) == 2
    errors = capsys.readouterr().err
    assert errors.startswith(f"edge-mgo: {path}: ")
    assert message in errors
    assert list(tmp_path.iterdir()) == [path]


def test_check_fails_for_a_device_and_a_broker_that_do_not_answer(tmp_path, capsys):
    path, port = tmp_path / "site.toml", free_port()
    path.write_text(
        f'name = "hut"\ntie_limit_kw = 10\n[broker]\nport = {port}\n'
        f'[devices.tie]\naddress = "tcp://127.0.0.1:{port}"\nprofile = "sdm630"\n'
    )
    assert main(["check", str(path)]) == 1
    assert capsys.readouterr().out.count("FAILED") == 2
    assert main(["status", str(path)]) == 1
