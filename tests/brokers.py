"""Real brokers on loopback, for tests and benchmarks."""

import asyncio
import getpass
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager
from pathlib import Path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class _Broker:
    """`start` returns once it listens. It keeps its port across a `stop` and `start`."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.log = self.folder / f"broker-{self.port}.log"
        self.process = None

    def command(self):
        raise NotImplementedError

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"the broker did not start:\n{self.log.read_text()}")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class EmbeddedBroker(_Broker):
    def command(self):
        return [sys.executable, "-m", "tieline_lab.broker", str(self.port)]


class Mosquitto(_Broker):
    """Anonymous, in plain text."""

    def __init__(self, executable, folder):
        super().__init__(folder)
        self.executable = executable

    def configuration(self):
        return f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"

    def command(self):
        path = self.folder / f"mosquitto-{self.port}.conf"
        # Started by root, it would change to a user who cannot read the test's folder.
        path.write_text(f"user {getpass.getuser()}\n{self.configuration()}")
        return [self.executable, "-c", str(path)]


async def until(condition, timeout_s=30):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.005)


@asynccontextmanager
async def running(link, *, connected=True):
    task = asyncio.create_task(link.run())
    try:
        if connected:
            await until(lambda: link.connected)
        yield link
    finally:
        task.cancel()
        await asyncio.wait([task])
