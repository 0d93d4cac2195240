"""The one connection to a gateway or bus, on which its units take turns.

- A request is sent once. Only a connection that drops under it is opened and tried again.
- RTU replies carry no transaction number, and a gateway may put the current number on an old
  reply. So after a time-out, a unit must first answer two *marker* reads in a row. Their replies
  differ in length from the late reply and from the next one. A unit answers in order, so by then
  the late reply has passed, however late it was.
- A unit that stays silent while others answer is tried less often, so that all the silent units
  together occupy the connection for about a quarter of the time.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from adapters.modbus.address import Endpoint, SerialPort
from adapters.modbus.errors import DeviceError, IllegalRequestError, NoAnswerError
from adapters.modbus.points import COILS, DISCRETE_INPUTS, HOLDING, INPUT
from adapters.modbus.wire import Wire

LONGEST_PAUSE_S = 10.0
RECONNECT_PAUSE_S = 0.05

_READS: dict[int, Callable[..., ModbusPDU]] = {
    COILS: bit_message.ReadCoilsRequest,
    DISCRETE_INPUTS: bit_message.ReadDiscreteInputsRequest,
    HOLDING: register_message.ReadHoldingRegistersRequest,
    INPUT: register_message.ReadInputRegistersRequest,
}
_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value"}
_TEMPORARY_FAULTS = {4: "device failure", 5: "still working on it", 6: "busy"}
_GATEWAY_FAILURES = (10, 11)


@dataclass
class _UnitState:
    unanswered: ModbusPDU | None = None
    silences: int = 0
    """Since its last answer."""
    timeouts: int = 0
    next_try_at: float = 0.0


class SharedConnection:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._wire: Wire | None = None
        self._lock = asyncio.Lock()
        self._units: defaultdict[int, _UnitState] = defaultdict(_UnitState)
        self._silences = 0
        self._quiet_until = 0.0
        self._openings = 0

    def interruptions(self, unit: int) -> int:
        """A count that rises whenever the connection is opened, or the unit fails to answer."""
        return self._openings + self._units[unit].timeouts

    async def request(self, request: ModbusPDU, timeout_s: float) -> ModbusPDU:
        """The reply, which may be a Modbus exception. Raises `DeviceError`."""
        unit = self._units[request.dev_id]
        silent = NoAnswerError(
            f"unit {request.dev_id} at {self.endpoint} did not answer within {timeout_s:g} s"
        )
        if _now() < unit.next_try_at:
            raise silent
        async with self._lock:
            try:
                reply = await self._ask_after_markers(request, unit, timeout_s)
            except TimeoutError:
                self._note_silence(unit, timeout_s)
                raise silent from None
            unit.silences = 0
            return reply

    def close(self) -> None:
        if self._wire:
            self._wire.close()

    async def _ask_after_markers(
        self, request: ModbusPDU, unit: _UnitState, timeout_s: float
    ) -> ModbusPDU:
        if unit.unanswered:
            for _ in range(2):
                await self._exchange(_marker(unit.unanswered, request), timeout_s)
        unit.unanswered = request
        reply = await self._exchange(request, timeout_s)
        # On RTU an exception may be a marker's, with the true reply still to come.
        if not (reply.isError() and self._wire and self._wire.rtu):
            unit.unanswered = None
        return reply

    async def _exchange(self, request: ModbusPDU, timeout_s: float) -> ModbusPDU:
        for _ in range(2):
            if (wait_s := self._quiet_until - _now()) > 0:
                await asyncio.sleep(wait_s)
            if self._wire is None or self._wire.closed:
                self._wire = await Wire.open(self.endpoint, timeout_s)
                self._openings += 1
            async with asyncio.timeout(timeout_s):
                reply = await self._wire.exchange(request)
            if reply is None:
                self._quiet_until = _now() + RECONNECT_PAUSE_S
                continue
            self._silences = 0
            if isinstance(self.endpoint, SerialPort):
                self._quiet_until = _now() + self.endpoint.frame_gap_s
            if reply.isError() and reply.exception_code in _GATEWAY_FAILURES:
                raise TimeoutError
            return reply
        raise DeviceError(f"{self.endpoint} closed the connection (is another client using it?)")

    def _note_silence(self, unit: _UnitState, timeout_s: float) -> None:
        unit.silences += 1
        unit.timeouts += 1
        self._silences += 1
        silent = sum(each.silences > 0 for each in self._units.values())
        if unit.silences > 1 and silent < len(self._units):
            unit.next_try_at = _now() + min(3 * timeout_s * silent, LONGEST_PAUSE_S)
        if self._wire and self._wire.rtu:
            # A reply that is just late would collide with the next request on a two-wire bus.
            self._quiet_until = _now() + timeout_s / 4
        if self._silences > 1:
            # A peer that lost power never closes its end.
            self.close()


def _now() -> float:
    return asyncio.get_running_loop().time()


def _marker(unanswered: ModbusPDU, coming: ModbusPDU) -> ModbusPDU:
    function = INPUT if coming.function_code == INPUT else HOLDING
    # Prefer two registers, since meters that hold floats may refuse an odd count.
    count = next(count for count in (2, 1, 3) if count not in (unanswered.count, coming.count))
    return _READS[function](address=coming.address, count=count, dev_id=coming.dev_id)


@dataclass(frozen=True)
class Unit:
    """One device on a connection. Its methods raise `DeviceError`."""

    connection: SharedConnection
    id: int
    timeout_s: float

    @property
    def interruptions(self) -> int:
        """If this has risen, the device may have restarted."""
        return self.connection.interruptions(self.id)

    async def read(self, function: int, span: range) -> list[int]:
        request = _READS[function](address=span.start, count=len(span))
        reply = await self._ask(request, "read", span)
        if function in (COILS, DISCRETE_INPUTS):
            return [int(bit) for bit in reply.bits[: len(span)]]
        return list(reply.registers)

    async def write(self, function: int, address: int, words: Sequence[int]) -> None:
        """`function` is 5 (one coil), 6 (one register) or 16."""
        request: ModbusPDU
        if function == 5:
            request = bit_message.WriteSingleCoilRequest(address=address, bits=[bool(words[0])])
        elif function == 6 and len(words) == 1:
            request = register_message.WriteSingleRegisterRequest(
                address=address, registers=list(words)
            )
        else:
            request = register_message.WriteMultipleRegistersRequest(
                address=address, registers=list(words)
            )
        await self._ask(request, "write", range(address, address + len(words)))

    async def _ask(self, request: ModbusPDU, verb: str, span: range) -> ModbusPDU:
        request.dev_id = self.id
        reply = await self.connection.request(request, self.timeout_s)
        if not reply.isError():
            return reply
        code = reply.exception_code
        where = f"registers {span.start}-{span[-1]}" if len(span) > 1 else f"register {span.start}"
        cause = (_REFUSALS | _TEMPORARY_FAULTS).get(code, f"exception {code}")
        raise (DeviceError if code in _TEMPORARY_FAULTS else IllegalRequestError)(
            f"unit {self.id} at {self.connection.endpoint} refused to {verb} {where}: {cause}"
        )
