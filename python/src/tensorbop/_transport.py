"""Dials a server, and keeps idle connections for later calls."""

import contextlib
import functools
import os
import socket
import ssl
from urllib.parse import urlsplit

from . import _connect, _liveness
from .wire.rpc_bop import CallHeader

_MAX_IDLE = 16
# To a Bebop server this is the header of a call to an unknown method, and to an HTTP server a bad request.
# The last two fields make it as long as HTTP/2's preface, which a server may wait for.
_HTTP_PROBE = CallHeader(method_id=int.from_bytes(b"\r\n\r\n", "little"), metadata={}, cursor=0).encode()


class Transport:
    """The way to one server. Threads may share it, and a forked child dials for itself."""

    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        self.url = url
        scheme, self._address = parse_url(url, tls)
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


def clear_tls_errors(sock: socket.socket | None) -> None:
    """Empties OpenSSL's queue of errors for this thread, after a TLS connection has failed.

    The ssl module leaves a system error there, and then reports it for the next connection that has to
    wait. It has no function that empties the queue, but does so when it refuses a list of ciphers.
    """
    if isinstance(sock, ssl.SSLSocket):
        with contextlib.suppress(ssl.SSLError):
            _spare_context().set_ciphers("none of them")


@functools.cache
def _spare_context() -> ssl.SSLContext:
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def parse_url(url: str, tls: ssl.SSLContext | None) -> tuple[str, str | tuple[str, int]]:
    """Returns the scheme, and a Unix socket's path or else the host and the port."""
    scheme, _, rest = url.partition("://")
    if scheme not in ("tcp", "tls", "unix") or not rest:
        raise ValueError(f"{url!r} is not tcp://host:port, tls://host:port or unix:///path")
    if tls is not None and scheme != "tls":
        raise ValueError(f"{url} would not use the TLS settings: write tls://")
    return scheme, rest if scheme == "unix" else _host_and_port(url)


def _host_and_port(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    if not parts.hostname or parts.port is None or parts.path.strip("/") or parts.query or parts.username:
        raise ValueError(f"{url!r} must have a host and a port, and nothing else")
    return parts.hostname, parts.port
