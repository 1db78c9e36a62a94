"""The Go server as a process, a relay that damages what it sends, and a server of one fixed reply."""

import contextlib
import select
import socket
import subprocess
import threading
from collections.abc import Iterator
from typing import NamedTuple


class Server:
    def __init__(self, command, *args, listen="tcp://127.0.0.1:0"):
        self.process = subprocess.Popen(
            [command, "serve", *args, "--listen", listen], stdout=subprocess.PIPE, text=True
        )
        line = self.process.stdout.readline()
        assert line.startswith("listening on "), "the server did not start"
        self.url = line.split()[-1]

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()


@contextlib.contextmanager
def answering(reply: bytes) -> Iterator[str]:
    """Yields the URL of a server that sends these bytes to its one caller."""

    def answer() -> None:
        with contextlib.suppress(OSError), listener.accept()[0] as caller:
            caller.sendall(reply)
            caller.shutdown(socket.SHUT_WR)
            while caller.recv(1 << 16):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        (thread := threading.Thread(target=answer)).start()
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            thread.join()


class Fault(NamedTuple):
    """What happens at a byte of a connection's replies: "cut", "hang", or a mask that flips bits."""

    at: int
    action: str | int


class Relay:
    """Passes connections on to a server. Each new one suffers the next of `faults`, if any is left."""

    def __init__(self, url):
        self.target = url
        self.faults = []
        self.connections = 0
        self.replies = bytearray()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._stopped, self._stop = socket.socketpair()
        self._threads = [threading.Thread(target=self._accept)]
        self._threads[0].start()

    def close(self):
        self._stop.close()
        for thread in self._threads:
            thread.join()
        self._listener.close()
        self._stopped.close()

    def _readable(self, *sockets):
        ready, _, _ = select.select([self._stopped, *sockets], [], [])
        return None if self._stopped in ready else ready[0]

    def _accept(self):
        while self._readable(self._listener):
            client, _ = self._listener.accept()
            self.connections += 1
            fault = self.faults.pop(0) if self.faults else Fault(1 << 62, 0)
            self._threads.append(threading.Thread(target=self._pass_on, args=(client, fault)))
            self._threads[-1].start()

    def _pass_on(self, client, fault):
        address = ("127.0.0.1", int(self.target.rpartition(":")[2]))
        with client, contextlib.suppress(OSError), socket.create_connection(address) as server:
            for side in (client, server):
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            left = fault.at
            while (source := self._readable(client, server)) and (data := bytearray(source.recv(1 << 16))):
                if source is client:
                    server.sendall(data)
                    continue
                if 0 <= left < len(data):
                    if isinstance(fault.action, str):
                        self.replies += data[:left]
                        client.sendall(data[:left])
                        if fault.action == "hang":
                            self._readable(client)
                        return
                    data[left] ^= fault.action
                left -= len(data)
                self.replies += data
                client.sendall(data)
