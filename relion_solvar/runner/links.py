"""The connection between the supervisor and each worker: lines of JSON, and an end of file when either dies.

Tasks that torchrun or srun started find the supervisor through a file in the job directory, which all of them see.
"""

import json
import os
import secrets
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.runner.placement import Place

ADDRESS_FILE = ".solvar.address"
LOOPBACK = "127.0.0.1"
JOIN_SECONDS = 180.0  # NFS may hide a new file from another machine for a minute
POLL_SECONDS = 0.2
_MAX_MESSAGE_BYTES = 2**20


class Link:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection

    def fileno(self) -> int:
        return self.connection.fileno()

    def send(self, **message: Any) -> None:
        """A peer that has gone is noticed by `receive`."""
        with suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self) -> dict[str, Any] | None:
        """The next message, or None if the peer has gone. Reads no further, so that select() sees what follows."""
        try:
            with self.connection.makefile("rb", buffering=0) as stream:
                message = json.loads(stream.readline(_MAX_MESSAGE_BYTES))
        except (OSError, ValueError):
            return None
        return message if isinstance(message, dict) else None


def listen(place: Place) -> tuple[socket.socket, str]:
    """A socket on a free port, and the host by which the job's processes reach it."""
    if place.local_processes == place.processes:
        return socket.create_server((LOOPBACK, 0), backlog=place.processes), LOOPBACK
    host = os.environ.get("MASTER_ADDR") or socket.gethostname()
    return socket.create_server(("", 0), backlog=place.processes), host


def gather(directory: Path, place: Place, links: dict[int, Link], poll: Callable[[], None]) -> None:
    """In task 0: add a link to each of the launcher's other tasks as it arrives."""
    server, host = listen(place)
    token = secrets.token_hex(16)
    address = {"launch": place.launch, "host": host, "port": server.getsockname()[1], "token": token}
    deadline = time.monotonic() + JOIN_SECONDS
    try:
        with atomic_path(directory / ADDRESS_FILE) as partial:
            partial.touch(mode=0o600)
            partial.write_text(json.dumps(address))
        while missing := [process for process in range(1, place.processes) if process not in links]:
            poll()
            if time.monotonic() > deadline:
                raise SolvarError(
                    f"Task {missing[0]} of {place.processes} did not report within {JOIN_SECONDS:.0f} s. Every task "
                    f"must run the same command, see {directory} and reach {host}. To run alone, give --processes 1."
                )
            if select.select([server], [], [], POLL_SECONDS)[0]:
                link = Link(_keep_alive(server.accept()[0]))
                link.connection.settimeout(5)
                hello = link.receive() or {}
                if hello.get("token") == token and hello.get("process") in missing:
                    links[hello["process"]] = link
                else:
                    link.connection.close()
    finally:
        server.close()
        (directory / ADDRESS_FILE).unlink(missing_ok=True)


def join(directory: Path, place: Place) -> tuple[Link, dict[str, Any]]:
    """In any other task: the link to task 0, and its first message."""
    deadline = time.monotonic() + JOIN_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError):
            address = json.loads((directory / ADDRESS_FILE).read_text())
            if address["launch"] == place.launch:
                link = Link(_keep_alive(socket.create_connection((address["host"], address["port"]), timeout=10)))
                link.connection.settimeout(None)
                link.send(token=address["token"], process=place.process)
                if message := link.receive():
                    return link, message
                link.connection.close()
        time.sleep(POLL_SECONDS)
    raise SolvarError(
        f"Task {place.process} could not reach task 0 within {JOIN_SECONDS:.0f} s. See task 0's messages, and check "
        f"that all machines see {directory}. If they know its machine by another name, set MASTER_ADDR to that."
    )


def _keep_alive(connection: socket.socket) -> socket.socket:
    """Have the system notice a lost machine in about two minutes."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 30), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 9)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return connection
