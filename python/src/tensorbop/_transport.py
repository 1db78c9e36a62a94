"""Dials a server, and keeps idle connections for later calls."""

import os
import socket
import ssl
from urllib.parse import urlsplit

from . import _bebop, _connect, _liveness

_MAX_IDLE = 16
# To a Bebop server this is the header of a call to an unknown method, and to an HTTP server a bad request.
# The last two fields make it as long as HTTP/2's preface, which a server may wait for.
_HTTP_PROBE = _bebop.message({1: b"\r\n\r\n", 3: _bebop.string_map({}), 4: _bebop.u64(0)})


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
        # Whether a server at this URL has ever sent a frame.
        self.answered = False

    def dial(self, timeout: float) -> socket.socket:
        """Returns a new connection. With TLS, the caller makes the handshake."""
        if isinstance(self._address, str):
            sock = socket.socket(socket.AF_UNIX)
        else:
            sock = _connect.connect(*self._address, timeout)
        try:
            sock.settimeout(timeout)
            if isinstance(self._address, str):
                sock.connect(self._address)
                return sock
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _liveness.enable(sock)
            if self._tls is None:
                return sock
            host = self._address[0]
            return self._tls.wrap_socket(sock, server_hostname=host, do_handshake_on_connect=False)
        except BaseException:
            sock.close()
            raise

    def speaks_http(self, timeout: float) -> bool:
        """Asks on a connection of its own. An HTTP server says nothing to a call until a line ends."""
        try:
            with self.dial(timeout) as sock:
                if isinstance(sock, ssl.SSLSocket):
                    sock.do_handshake()
                sock.sendall(_HTTP_PROBE)
                return sock.recv(64).startswith(b"HTTP/")
        except OSError:
            return False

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
