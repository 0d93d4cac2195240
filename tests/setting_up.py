"""What the tests of `init`, `install` and the hints share."""

import asyncio
import io
import struct
from contextlib import asynccontextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest.mock import patch

from pso_coordinator import cli as coordinator

ILLEGAL_ADDRESS, NO_SUCH_UNIT = 2, 11
MARKET = ["--set=timezone=Europe/Berlin", "--set=buy_per_mwh=240", "--set=sell_per_mwh=70"]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def run(cli, *words, typed=""):
    """Runs a command in this process. After `typed`, its input ends."""
    out, err = io.StringIO(), io.StringIO()
    with patch("sys.stdin", io.StringIO(typed)), redirect_stdout(out), redirect_stderr(err):
        code = cli.main([str(word) for word in words])
    return Outcome(code, out.getvalue(), err.getvalue())


def succeed(cli, *words, typed=""):
    outcome = run(cli, *words, typed=typed)
    assert outcome.code == 0, outcome
    return outcome


def enrolled(folder, site, *settings, options=()):
    """The bundle of `site`, from a new control room in `folder`."""
    config, bundle = folder / "etc/tieline/coordinator.toml", folder / "bundle.tar"
    succeed(coordinator, "init", "--root", folder, *MARKET, *settings)
    succeed(coordinator, "setup-broker", config, "--root", folder, "--host", "localhost")
    succeed(coordinator, "enrol", config, site, "--root", folder, "--out", bundle, *options)
    return bundle


def files_in(folder):
    """With each file's mode and owner."""
    return {
        path: (path.read_bytes(), path.stat().st_mode, path.stat().st_gid)
        for path in folder.rglob("*")
        if not path.is_symlink() and path.is_file() and path.stat().st_mode & 0o400
    }


def stand_in(path, script=""):
    """A program that notes its arguments, for `calls_to`, and then runs `script`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\necho "$*" >> "$0.calls"\n{script}\n')
    path.chmod(0o755)
    return path


def calls_to(program):
    """Since the last look."""
    notes = program.with_name(f"{program.name}.calls")
    calls = notes.read_text().splitlines() if notes.exists() else []
    notes.unlink(missing_ok=True)
    return calls


def holding(registers):
    return {(3, address): word for address, word in registers.items()}


def inputs(registers):
    return {(4, address): word for address, word in registers.items()}


@asynccontextmanager
async def gateway(units, *, lacking=ILLEGAL_ADDRESS):
    """The address of a Modbus TCP gateway. It says at once that a unit is absent.

    `units` holds each unit's words by function and address. `lacking` is the exception for any
    other address; with `None` such a request is ignored, and with 0 it reads as zeros.
    On leaving, it asserts that it was asked for nothing but reads.
    """
    functions = set()

    def reply(unit, function, address, count):
        if unit not in units:
            return bytes([function | 0x80, NO_SUCH_UNIT])
        words = [units[unit].get((function, address + n)) for n in range(count)]
        if None in words and lacking != 0:
            return lacking and bytes([function | 0x80, lacking])
        return struct.pack(f">BB{count}H", function, 2 * count, *(word or 0 for word in words))

    async def serve(reader, writer):
        try:
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = struct.unpack_from(">BHH", await reader.readexactly(length - 1))
                functions.add(request[0])
                if body := reply(unit, *request):
                    writer.write(struct.pack(">HHHB", number, 0, len(body) + 1, unit) + body)
        except (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    assert functions <= {3, 4}


def sdm630(watts):
    words = struct.unpack(">2H", struct.pack(">f", watts))
    return inputs(dict.fromkeys(range(80), 0) | dict(enumerate(words, start=52)))


def deep_sea(watts):
    return holding({1536: watts >> 16, 1537: watts & 0xFFFF, 1408: 3, 1030: 1500, 772: 1})
