"""Sends one command to an emulator's control socket and prints the answer.

python hardware/emulators/control.py 30432 fault kind=overflow count=3
"""

import argparse
import json
import socket
import sys
from typing import Any


def request(port: int, command: str, **fields: Any) -> dict[str, Any]:
    """One JSON line each way. Raises ValueError if the emulator refuses the command."""
    with socket.create_connection(("127.0.0.1", port), timeout=30) as link, link.makefile("rb") as lines:
        link.sendall(json.dumps({"command": command, **fields}).encode() + b"\n")
        answer: dict[str, Any] = json.loads(lines.readline())
    if "error" in answer:
        raise ValueError(answer["error"])
    return answer


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def main() -> None:
    parser = argparse.ArgumentParser(description="Send one command to an emulator.")
    parser.add_argument("port", type=int, help="the control port that the emulator printed")
    parser.add_argument("command", help="state, wire, air, fault, stall, resume or reset")
    parser.add_argument("fields", nargs="*", metavar="NAME=VALUE", help="values are JSON or plain words")
    args = parser.parse_args()
    fields = {name: _value(text) for name, _, text in (field.partition("=") for field in args.fields)}
    try:
        print(json.dumps(request(args.port, args.command, **fields)))
    except (OSError, ValueError) as error:
        sys.exit(f"control: {error}")


if __name__ == "__main__":
    main()
