"""Connects to whichever address of a name answers first, within one timeout."""

import contextlib
import errno
import itertools
import os
import queue
import selectors
import socket
import threading
import time
from collections.abc import Sequence
from typing import Any

# How long an address has to itself before the next is tried beside it, as in RFC 8305.
_HEAD_START = 0.25

_Address = tuple[socket.AddressFamily, socket.SocketKind, int, str, Any]


def connect(host: str, port: int, timeout: float) -> socket.socket:
    """Returns a connected socket. The timeout covers resolving the name and all its addresses."""
    end = time.monotonic() + timeout
    waiting = _alternate_families(_resolve(host, port, timeout))
    failure: OSError | None = None
    with selectors.DefaultSelector() as attempts:
        try:
            while waiting or attempts.get_map():
                if (left := end - time.monotonic()) <= 0:
                    raise TimeoutError(errno.ETIMEDOUT, f"no address of {host} answered in {timeout:.3g} s")
                try:
                    if waiting:
                        attempts.register(_begin(waiting.pop(0)), selectors.EVENT_WRITE)
                    wait = min(_HEAD_START, left / (len(waiting) + 1)) if waiting else left
                    if sock := _first_to_end(attempts, wait):
                        return sock
                except OSError as error:
                    failure = failure or error
        finally:
            for attempt in list(attempts.get_map().values()):
                _socket_of(attempt).close()
    raise failure or OSError(f"{host} has no address")


def _resolve(host: str, port: int, timeout: float) -> Sequence[_Address]:
    with contextlib.suppress(socket.gaierror):
        return socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
    # getaddrinfo takes no timeout, so a thread waits for it.
    answers: queue.SimpleQueue[Sequence[_Address] | Exception] = queue.SimpleQueue()

    def look_up() -> None:
        try:
            answers.put(socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM))
        except Exception as error:
            answers.put(error)

    threading.Thread(target=look_up, name="tensorbop resolver", daemon=True).start()
    try:
        answer = answers.get(timeout=timeout)
    except queue.Empty:
        raise TimeoutError(errno.ETIMEDOUT, f"{host} was not resolved in {timeout:.3g} s") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def _alternate_families(addresses: Sequence[_Address]) -> list[_Address]:
    """Orders addresses so that a network without IPv6, or without IPv4, costs one head start."""
    first = [address for address in addresses if address[0] == addresses[0][0]]
    others = [address for address in addresses if address[0] != addresses[0][0]]
    return [address for pair in itertools.zip_longest(first, others) for address in pair if address]


def _begin(address: _Address) -> socket.socket:
    family, kind, protocol, _, target = address
    sock = socket.socket(family, kind, protocol)
    try:
        sock.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            sock.connect(target)
    except BaseException:
        sock.close()
        raise
    return sock


def _first_to_end(attempts: selectors.BaseSelector, timeout: float) -> socket.socket | None:
    """Waits for an attempt to end, and returns its socket or raises its error."""
    for attempt, _ in attempts.select(timeout):
        sock = _socket_of(attempts.unregister(attempt.fileobj))
        if number := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            sock.close()
            raise OSError(number, os.strerror(number))
        return sock
    return None


def _socket_of(attempt: selectors.SelectorKey) -> socket.socket:
    assert isinstance(attempt.fileobj, socket.socket)
    return attempt.fileobj
