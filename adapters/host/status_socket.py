"""The Unix sockets in the state folder. On one, a running daemon reports its status as JSON. On
the other it takes requests, each a line of JSON, from its own user and from root."""

import asyncio
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from tieline_core.errors import DeliveryError, InputError

log = logging.getLogger(__name__)

Status = TypeVar("Status", bound=BaseModel)

SOCKET_NAME = "status.sock"
REQUEST_SOCKET_NAME = "request.sock"
LONGEST_SOCKET_PATH = 100
PATIENCE_S = 10.0


def refuse_second_daemon(folder: Path) -> None:
    """Two daemons on one folder would share a database and send conflicting setpoints."""
    if ask_status(folder) is not None:
        raise DeliveryError(f"another daemon is already running on {folder}")


@asynccontextmanager
async def serve_status(folder: Path, status: Callable[[], BaseModel]) -> AsyncIterator[None]:
    """Answer `ask_status` while the block runs.

    Unlike a status file, a socket does not wear the SD card. The folder's permissions protect it.
    """

    def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(status().model_dump_json().encode())
        writer.close()

    async with _listening(folder / SOCKET_NAME, answer):
        yield


async def serve_requests(folder: Path, act: Callable[[bytes], Awaitable[BaseModel]]) -> None:
    """Answer `send_request` until cancelled. `act` refuses a request with an `InputError`."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError):
            line = await asyncio.wait_for(reader.readline(), PATIENCE_S)
            try:
                writer.write((await act(line)).model_dump_json().encode())
            except InputError as error:
                writer.write(json.dumps({"error": str(error)}).encode())

    async with _listening(folder / REQUEST_SOCKET_NAME, answer, mode=0o600):
        await asyncio.Event().wait()


def send_request(folder: Path, request: object, if_absent: str) -> dict[str, Any]:
    """Raises `InputError` if the daemon refuses, and `DeliveryError` if none answers."""
    answer = _ask(folder / REQUEST_SOCKET_NAME, json.dumps(request).encode() + b"\n")
    if answer is None:
        raise DeliveryError(if_absent)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def ask_status(folder: Path) -> dict[str, Any] | None:
    """The running daemon's status, or `None` if none runs."""
    return _ask(folder / SOCKET_NAME)


def require_status(folder: Path, if_absent: str) -> dict[str, Any]:
    """The running daemon's status. If none runs, raises `DeliveryError` with `if_absent`."""
    if (status := ask_status(folder)) is None:
        raise DeliveryError(if_absent)
    return status


def parse_status(answer: dict[str, Any], model: type[Status]) -> Status:
    """The models are strict, so they accept a time written as text only from JSON."""
    return model.model_validate_json(json.dumps(answer))


@asynccontextmanager
async def _listening(
    file: Path,
    answer: Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None] | None],
    mode: int | None = None,
) -> AsyncIterator[None]:
    server = None
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with _socket_path(file) as path:
            server = await asyncio.start_unix_server(answer, path, start_serving=False)
        if mode:
            file.chmod(mode)
        await server.start_serving()
    except OSError as error:
        log.warning(
            "commands will not reach the daemon: cannot listen on %s: %s", file, error.strerror
        )
    try:
        yield
    finally:
        if server:
            server.close()
            with suppress(OSError):
                file.unlink()


def _ask(file: Path, request: bytes = b"") -> dict[str, Any] | None:
    try:
        with _socket_path(file) as path, socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(PATIENCE_S)
            channel.connect(path)
            if request:
                channel.sendall(request)
            with channel.makefile("rb") as stream:
                answer: dict[str, Any] = json.load(stream)
    except PermissionError:
        raise DeliveryError(f"may not read {file.parent}; try again with sudo") from None
    except TimeoutError:
        raise DeliveryError(f"the daemon on {file.parent} runs but does not answer") from None
    except (OSError, ValueError):
        return None
    return answer


@contextmanager
def _socket_path(file: Path) -> Iterator[str]:
    """A socket's path has a length limit, so a deep folder is named by its file descriptor."""
    if len(os.fsencode(file)) <= LONGEST_SOCKET_PATH:
        yield str(file)
        return
    descriptor = os.open(file.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{file.name}"
    finally:
        os.close(descriptor)
