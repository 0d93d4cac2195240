"""The peak memory and the time of `tieline series --json` on a file at the size limit.

Usage: python benchmarks/large_files.py [--mb 50] [FORMAT ...]
"""

import argparse
import gzip
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from datetime import date, timedelta
from itertools import count
from pathlib import Path

START_S = 1_262_304_000
GOAL_MB = 400


def stamp(n, form="%Y-%m-%dT%H:%M:%SZ"):
    return time.strftime(form, time.gmtime(START_S + 60 * n))


def value(n):
    return f"{n * 7919 % 100_003 / 1000:.3f}"


def values(n, many):
    return ",".join(value(n * many + each) for each in range(many))


def day(n):
    return date(2010, 1, 1) + timedelta(days=n)


def nem12_day(n):
    opening = "" if n % 3650 else f"200,NMI{n // 3650:07},E1,1,E1,N1,1,kWh,5,\n"
    return f"{opening}300,{day(n % 3650):%Y%m%d},{values(n, 288)},A,,,,\n"


def entsoe_day(n):
    points = "".join(
        f"<Point><position>{at + 1}</position><quantity>{value(n + at)}</quantity></Point>"
        for at in range(96)
    )
    span = f"<start>{day(n)}T00:00Z</start><end>{day(n + 1)}T00:00Z</end>"
    period = f"<timeInterval>{span}</timeInterval><resolution>PT15M</resolution>{points}"
    return f"<TimeSeries><Period>{period}</Period></TimeSeries>"


def green_button_reading(n):
    period = f"<duration>60</duration><start>{START_S + 60 * n}</start>"
    parts = f"<timePeriod>{period}</timePeriod><value>{n % 999}</value>"
    return f"<IntervalReading>{parts}</IntervalReading>"


def local_range(n):
    start, end = (stamp(at, "%d.%m.%Y %H:%M") for at in (n, n + 1))
    return f"{start};{end};{value(n).replace('.', ',')}\n"


# Each format: the opening, a row, the closing, and the options that it needs.
FORMATS = {
    "csv": ("time,kW\n", lambda n: f"{stamp(n)},{value(n)}\n", "", []),
    "csv-shortest": ("time,kW\n", lambda n: f"{START_S + 60 * n},{n % 10}\n", "", []),
    "csv-start-end": ("von;bis;kW\n", local_range, "", ["--timezone", "Etc/GMT-1"]),
    "csv-counter": (
        "time,kWh\n",
        lambda n: f"{stamp(n, '%Y-%m-%d %H:%M')},{n}\n",
        "",
        ["--cumulative", "--timezone", "UTC"],
    ),
    "csv-wide": (
        "time," + ",".join(f"site {n} kW" for n in range(100)) + "\n",
        lambda n: f"{stamp(n)},{values(n, 100)}\n",
        "",
        ["--column", "site 7 kW"],
    ),
    "csv-day-per-row": (
        "meter,date," + ",".join(map(str, range(1, 97))) + "\n",
        lambda n: f"M{n // 3650:03},{day(n % 3650)},{values(n, 96)}\n",
        "",
        ["--where", "meter=M000", "--timezone", "UTC"],
    ),
    "gzip": ("time,kW\n", lambda n: f"{stamp(n)},{value(n)}\n", "", []),
    "json-records": ("[", lambda n: f'{{"time":"{stamp(n)}","kW":{value(n)}}},', "{}]", []),
    "json-pairs": ("[", lambda n: f"[{START_S + 60 * n},{value(n)}],", "[]]", []),
    "json-keyed": ("{", lambda n: f'"{stamp(n + 1)}":{value(n)},', f'"{stamp(0)}":1}}', []),
    "xml": ("<a>", lambda n: f"<p><time>{stamp(n)}</time><kW>{value(n)}</kW></p>", "</a>", []),
    "entsoe": ("<Document>", entsoe_day, "</Document>", []),
    "green-button": (
        "<feed><entry><content><IntervalBlock>",
        green_button_reading,
        "</IntervalBlock></content></entry></feed>",
        [],
    ),
    "nem12": ("100,NEM12,,,\n", nem12_day, "900\n", ["--where", "NMI=NMI0000000"]),
    "xlsx": (
        '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>',
        lambda n: f"<row><c><v>{START_S + 60 * n}</v></c><c><v>{value(n)}</v></c></row>",
        "</sheetData></worksheet>",
        [],
    ),
}


def write(path, name, most_bytes):
    opening, row, closing, _ = FORMATS[name]
    room = most_bytes - 30_000  # For the closing, and the other parts of a workbook.
    with gzip.open(path, "wt", 1) if name == "gzip" else path.open("w") as file:
        room -= file.write(opening)
        for text in map(row, count()):
            if (room := room - len(text)) < 0:
                break
            file.write(text)
        file.write(closing)
    if name == "xlsx":
        put_in_a_workbook(path)


def put_in_a_workbook(path):
    import openpyxl

    sheet, empty = path.rename(path.with_suffix(".xml")), path.with_suffix(".xlsx")
    openpyxl.Workbook().save(empty)
    with zipfile.ZipFile(empty) as parts, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for part in parts.namelist():
            if part.endswith("sheet1.xml"):
                book.write(sheet, part)
            else:
                book.writestr(part, parts.read(part))


def measured(path, options):
    """The peak resident MB and the CPU seconds of the whole command."""
    command = [sys.executable, "-m", "tieline_lab", "series", str(path), "--json", *options]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("--mb", type=float, default=50, help="the size of each file, unpacked")
    arguments, peaks = parser.parse_args(), []
    print(f"{'format':<16} {'peak MB':>8} {'CPU s':>6}")
    for name in arguments.formats or FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "series")
            write(path, name, int(arguments.mb * 1e6))
            peak_mb, seconds = measured(path, FORMATS[name][3])
        peaks.append(peak_mb)
        print(f"{name:<16} {peak_mb:8.0f} {seconds:6.1f}", flush=True)
    return int(max(peaks) >= GOAL_MB)


if __name__ == "__main__":
    sys.exit(main())
