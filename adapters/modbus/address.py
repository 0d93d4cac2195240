"""Where a gateway or serial bus is, written as a URL."""

from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

FORMS = "tcp://HOST:502, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&parity=N"


@dataclass(frozen=True)
class Socket:
    host: str
    port: int
    rtu: bool = False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class SerialPort:
    path: str
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1

    def __str__(self) -> str:
        return self.path

    @property
    def frame_gap_s(self) -> float:
        """The silence that must part two frames: 3.5 characters of 11 bits, at least 1.75 ms."""
        return max(3.5 * 11 / self.baud, 0.00175)


Endpoint = Socket | SerialPort


def parse_address(address: str) -> Endpoint:
    """Raises `ValueError` with the cause."""
    url = urlsplit(address.strip())
    if url.scheme in ("tcp", "rtu+tcp"):
        return _socket(url)
    if url.scheme in ("rtu", "serial", "") and url.path.startswith("/") and not url.netloc:
        return _serial_port(url)
    raise ValueError(f"{address!r} is not a device address; write {FORMS}")


def _socket(url: SplitResult) -> Socket:
    if not url.hostname or url.path.strip("/") or url.query or url.fragment or url.username:
        raise ValueError(f"must be {url.scheme}://HOST:PORT and no more; the unit is set apart")
    try:
        port = 502 if url.port is None else url.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError("the port must be a number from 1 to 65535")
    try:
        url.hostname.encode("idna")
    except UnicodeError:
        raise ValueError(f"{url.hostname!r} is not a host name") from None
    return Socket(url.hostname, port, rtu=url.scheme == "rtu+tcp")


def _serial_port(url: SplitResult) -> SerialPort:
    options = dict(parse_qsl(url.query, keep_blank_values=True))
    baud = options.pop("baud", "9600")
    parity = options.pop("parity", "N").upper()
    stop_bits = options.pop("stop_bits", "1")
    if options:
        raise ValueError(f"{min(options)!r} is not a serial option; use baud, parity or stop_bits")
    if not baud.isdecimal() or not 300 <= int(baud) <= 4_000_000:
        raise ValueError(f"baud must be a rate such as 9600 or 19200, not {baud!r}")
    if parity not in ("N", "E", "O", "NONE", "EVEN", "ODD"):
        raise ValueError(f"parity must be N, E or O, not {parity!r}")
    if stop_bits not in ("1", "2"):
        raise ValueError(f"stop_bits must be 1 or 2, not {stop_bits!r}")
    return SerialPort(unquote(url.path), int(baud), parity[0], int(stop_bits))
