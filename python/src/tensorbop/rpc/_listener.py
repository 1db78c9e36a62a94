"""Listens at a URL, and accepts connections in asyncio's loop."""

import asyncio
import contextlib
import os
import socket
import ssl
import stat
from collections.abc import Callable
from pathlib import Path

from .. import _liveness
from .._transport import parse_url
from ._host import log

# The most connections to accept before other work has its turn.
_BATCH = 64
# The seconds until the next try when accepting fails, as it does without a free file descriptor.
_PAUSE = 0.25


class Listener:
    """Calls `serve` with each connection and its peer's address. With TLS, `serve` makes the handshake.

    Attributes:
        url: The URL, with the port that the system chose.
    """

    def __init__(
        self, url: str, tls: ssl.SSLContext | None, serve: Callable[[socket.socket, str], None]
    ) -> None:
        scheme, address = parse_url(url, tls)
        if scheme == "tls" and (tls is None or tls.protocol == ssl.PROTOCOL_TLS_CLIENT):
            raise ValueError(f"{url} needs tls: a context for ssl.Purpose.CLIENT_AUTH, with a certificate")
        self._tls = tls
        self._serve = serve
        self._loop = asyncio.get_running_loop()
        self._file: tuple[Path, os.stat_result] | None = None
        if isinstance(address, str):
            self._socket, self.url = _listen_unix(address), url
            with contextlib.suppress(OSError, ValueError):  # an abstract socket has no file
                self._file = Path(address).absolute(), Path(address).lstat()
        else:
            self._socket = _listen_tcp(*address)
            self.url = f"{scheme}://{_joined(address[0], self._socket.getsockname()[1])}"
        self._socket.setblocking(False)
        self._resume()

    def _resume(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket, self._accept)

    def _accept(self) -> None:
        for _ in range(_BATCH):
            try:
                sock, address = self._socket.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("%s cannot accept a connection: %s", self.url, error)
                self._loop.remove_reader(self._socket)
                self._loop.call_later(_PAUSE, self._resume)
                return
            try:
                sock.setblocking(False)
                if isinstance(address, tuple):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    _liveness.enable(sock)
                if self._tls is not None:
                    sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            except OSError:  # the peer has already gone
                sock.close()
            else:
                self._serve(sock, _joined(*address[:2]) if isinstance(address, tuple) else "")

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        if self._file is not None:
            path, ours = self._file
            with contextlib.suppress(OSError):
                if os.path.samestat(path.lstat(), ours):
                    path.unlink()
        self._socket.close()


def _joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _listen_tcp(host: str, port: int) -> socket.socket:
    addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, _, _, _, address = min(addresses, key=lambda each: each[0] != socket.AF_INET)
    both = host == "::" and socket.has_dualstack_ipv6()
    return socket.create_server(address, family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both)


def _listen_unix(path: str) -> socket.socket:
    """Listens at a path, in place of a socket that a dead server left there."""
    with contextlib.suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(Path(path).lstat().st_mode):
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                Path(path).unlink()
    return socket.create_server(path, family=socket.AF_UNIX, backlog=socket.SOMAXCONN)
