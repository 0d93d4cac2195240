"""An open socket or serial port that carries one request at a time, in pymodbus's frames.

pymodbus's own client takes the first reply with the right unit and function code, whatever its
length, and waits out its time-out when the connection drops. This one does neither.
"""

import asyncio
import logging
import os
import struct
import termios
from typing import Self

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.transport.serialtransport import create_serial_connection

from adapters.modbus.address import Endpoint, Socket
from adapters.modbus.errors import DeviceError
from adapters.modbus.points import COILS, DISCRETE_INPUTS, HOLDING, INPUT

# Every failure reaches the caller as a DeviceError; pymodbus would add a hex dump for each poll.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

LONGEST_FRAME = 260


class Wire(asyncio.Protocol):
    def __init__(self, rtu: bool) -> None:
        self.rtu = rtu
        self.closed = False
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(is_server=False))
        self._transport: asyncio.Transport
        self._received = b""
        self._transaction = 0
        self._pending: tuple[ModbusPDU, asyncio.Future[ModbusPDU | None]] | None = None

    @classmethod
    async def open(cls, endpoint: Endpoint, timeout_s: float) -> Self:
        loop = asyncio.get_running_loop()
        wire = cls(rtu=not isinstance(endpoint, Socket) or endpoint.rtu)
        try:
            async with asyncio.timeout(timeout_s):
                if isinstance(endpoint, Socket):
                    wire._transport, _ = await loop.create_connection(
                        lambda: wire, endpoint.host, endpoint.port
                    )
                else:
                    line = (endpoint.baud, 8, endpoint.parity, endpoint.stop_bits)
                    wire._transport, _ = await create_serial_connection(
                        loop, lambda: wire, endpoint.path, *line, timeout=0
                    )
        except (OSError, ValueError, termios.error) as error:
            raise DeviceError(f"cannot connect to {endpoint}: {_cause(error)}") from None
        return wire

    async def exchange(self, request: ModbusPDU) -> ModbusPDU | None:
        """The reply, or `None` if the connection is lost first. The caller sets the deadline."""
        if self.closed:
            return None
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request.transaction_id = self._transaction
        reply: asyncio.Future[ModbusPDU | None] = asyncio.get_running_loop().create_future()
        self._pending = request, reply
        if self.rtu:
            self._received = b""
        self._transport.write(self._framer.buildFrame(request))
        try:
            return await reply
        finally:
            self._pending = None

    def close(self) -> None:
        self.closed = True
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._received += data
        while self._received:
            used, unit, transaction, body = self._framer.decode(self._received)
            if not used:
                self._received = self._received[-LONGEST_FRAME:]
                return
            self._received = self._received[used:]
            if body and self._pending:
                self._consider(unit, transaction, body, *self._pending)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        if self._pending and not self._pending[1].done():
            self._pending[1].set_result(None)

    def _consider(
        self,
        unit: int,
        transaction: int,
        body: bytes,
        request: ModbusPDU,
        reply: asyncio.Future[ModbusPDU | None],
    ) -> None:
        if reply.done() or (unit, transaction) != (request.dev_id, request.transaction_id):
            return
        try:
            candidate = self._framer.decoder.decode(body)
        except (ModbusException, struct.error, IndexError):
            return
        if _answers(candidate, request):
            reply.set_result(candidate)


def _answers(reply: ModbusPDU, request: ModbusPDU) -> bool:
    if reply.function_code != request.function_code:
        return reply.function_code == request.function_code | 0x80
    if request.function_code in (HOLDING, INPUT):
        return len(reply.registers) == request.count
    if request.function_code in (COILS, DISCRETE_INPUTS):
        return 0 <= len(reply.bits) - request.count < 8
    return reply.address == request.address


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, BlockingIOError) or "exclusively lock" in str(error):
        return "another program has the port open"
    number = getattr(error, "errno", None) or 0
    return (os.strerror(number) if number > 0 else str(error)).lower()
