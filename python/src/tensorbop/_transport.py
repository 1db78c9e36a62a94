"""Dials a server, and keeps idle connections for later calls."""

import os
import socket
import ssl
from urllib.parse import urlsplit

_MAX_IDLE = 16


class Transport:
    """The way to one server. Threads may share it, and a forked child dials for itself."""

    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        self.url = url
        scheme, _, rest = url.partition("://")
        if scheme not in ("tcp", "tls", "unix") or not rest:
            raise ValueError(f"{url!r} is not tcp://host:port, tls://host:port or unix:///path")
        if tls is not None and scheme != "tls":
            raise ValueError(f"{url} would not use the TLS settings: write tls://")
        self._address = rest if scheme == "unix" else _host_and_port(url)
        self._tls = (tls or ssl.create_default_context()) if scheme == "tls" else None
        # list.pop and list.append are atomic, and a lock could be inherited held across a fork.
        self._idle: list[tuple[int, socket.socket]] = []
        self.closed = False

    def dial(self, timeout: float | None) -> socket.socket:
        if isinstance(self._address, str):
            sock = socket.socket(socket.AF_UNIX)
        else:
            sock = socket.create_connection(self._address, timeout)
        try:
            sock.settimeout(timeout)
            if isinstance(self._address, str):
                sock.connect(self._address)
                return sock
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            return self._tls.wrap_socket(sock, server_hostname=self._address[0]) if self._tls else sock
        except BaseException:
            sock.close()
            raise

    def take(self) -> socket.socket | None:
        """Returns an idle connection, which the server may have closed meanwhile."""
        while True:
            try:
                owner, sock = self._idle.pop()
            except IndexError:
                return None
            if owner == os.getpid():
                return sock
            sock.close()

    def keep(self, sock: socket.socket) -> None:
        if len(self._idle) >= _MAX_IDLE:
            sock.close()
            return
        self._idle.append((os.getpid(), sock))
        if self.closed:
            self.drop_idle()

    def drop_idle(self) -> None:
        while sock := self.take():
            sock.close()

    def close(self) -> None:
        self.closed = True
        self.drop_idle()


def _host_and_port(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    if not parts.hostname or parts.port is None or parts.path.strip("/") or parts.query or parts.username:
        raise ValueError(f"{url!r} must have a host and a port, and nothing else")
    return parts.hostname, parts.port
