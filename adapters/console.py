"""What the three commands share: exit codes, and errors as messages."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from typing import Any

from tieline_core.errors import DeliveryError, InputError

INTERRUPTED = 130


def run_command(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Run the `handler` that the chosen subcommand set. 0 done, 1 not delivered, 2 bad input."""
    # The matrices are small, and a BLAS thread pool only costs memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = parser.parse_args(argv)
    try:
        return int(arguments.handler(arguments) or 0)
    except (InputError, DeliveryError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))
