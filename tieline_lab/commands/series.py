"""`tieline series`: shows how a price or forecast file is read."""

import argparse


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser("series", help="show how a price or forecast file is read")
    parser.add_argument("file")
