"""What the servers of a Cluster hold, as they last said."""

import math
import os
import threading
import time
from dataclasses import dataclass, field

from . import _records
from ._call import Call, Deadline, Settings
from ._errors import Code, Error
from ._messages import tensorstore_bop as msg
from ._partition import MAX_PARTITIONS

# Servers are asked this often while the cluster is in use. One that takes longer counts as down.
_INTERVAL = 1.0
# Answers older than _STALE are renewed before they are used, for at most _RENEW_TIME.
_STALE, _RENEW_TIME = 3.0, 0.05
_TIMEOUT = 10.0


@dataclass
class Build:
    """One build of a table. One without a name stands for tensors that are not partitioned."""

    name: str = ""
    total: int = 1
    kind: str = ""
    columns: set[str] = field(default_factory=set)
    holders: dict[int, list[int]] = field(default_factory=dict)  # the servers of each partition
    age: int = 0
    whole: bool = False


@dataclass
class Server:
    settings: Settings
    tables: list[msg.HeldTable] = field(default_factory=list)
    error: Error | None = None  # of the last probe
    avoid: bool = False  # it has failed or been outrun since it last answered a probe
    known: bool = False
    probing: bool = False
    started: float = -math.inf

    def late(self) -> bool:
        return self.probing and time.monotonic() - self.started > _INTERVAL

    def up(self) -> bool:
        return self.error is None and not self.late()


class Holdings:
    """Only lookups start probes, so an idle cluster has no threads."""

    def __init__(self, settings: list[Settings]) -> None:
        self.servers = [Server(one) for one in settings]
        self._process, self._changed = os.getpid(), threading.Condition()
        self._probed, self._order = -math.inf, list[str]()

    def builds(self, columns: list[str]) -> list[Build]:
        """Returns the builds that have the columns, best first."""
        if self._process != os.getpid():  # a forked child lacks the parent's threads
            self._process, self._changed, self._probed = os.getpid(), threading.Condition(), -math.inf
            self.servers = [Server(server.settings) for server in self.servers]
        if (age := time.monotonic() - self._probed) > _INTERVAL:
            self.renew(_RENEW_TIME if age > _STALE else 0)
            self._probed = time.monotonic()
        with self._changed:
            builds = self._combine()
            self._order = [build.name for build in builds]
        if not columns and any(build.columns.isdisjoint(builds[0].columns) for build in builds[1:]):
            raise Error("the servers hold several tables: name the columns", Code.INVALID_ARGUMENT)
        builds = [build for build in builds if build.columns.issuperset(columns)]
        # A server without partitions may have a later version of a table that was partitioned.
        plain = [i for i, s in enumerate(self.servers) if not builds or (s.known and s.up() and not s.tables)]
        return [*builds, Build(holders={0: plain})] if plain else builds

    def _combine(self) -> list[Build]:
        builds: dict[str, Build] = {}
        for number, server in enumerate(self.servers):
            for table in server.tables:
                name, count = table.build or "", table.count or 0
                build = builds.setdefault(name, Build(name, count, table.keys or ""))
                if build.total == count:
                    build.columns.update(table.columns or ())
                    build.age = max(build.age, (table.age or 0) if server.up() else 0)
                    for partition in _records.integers(table.held):
                        build.holders.setdefault(partition, []).append(number)
        up = {number for number, server in enumerate(self.servers) if server.up()}
        for build in builds.values():
            build.whole = sum(not up.isdisjoint(holders) for holders in build.holders.values()) == build.total
        place = {name: at for at, name in enumerate(self._order)}  # decides where no server knows the order
        return sorted(
            builds.values(), key=lambda b: (not b.whole, b.age, place.get(b.name, len(place)), b.name)
        )

    def state(self) -> object:
        """Returns what compares equal for as long as the servers' answers do."""
        return [(server.tables, server.known, server.up()) for server in self.servers]

    def renew(self, seconds: float, old: object = None) -> None:
        """Probes every server, and waits so long for the answers, or until the state is no longer `old`."""
        began = time.monotonic()
        with self._changed:
            while True:
                for server in self.servers:
                    if not server.probing and server.started < began:
                        server.probing, server.started = True, time.monotonic()
                        threading.Thread(target=self._probe, args=(server,), daemon=True).start()
                left = began + seconds - time.monotonic()
                awaited = any(s.probing and not (s.known and s.late()) for s in self.servers)
                if left <= 0 or not awaited or (old is not None and old != self.state()):
                    return
                self._changed.wait(min(left, _INTERVAL / 4))

    def _probe(self, server: Server) -> None:
        tables, failure = server.tables, None
        try:
            tables = _ask(server.settings)
        except Error as error:
            failure = error
        except ValueError:  # the cluster has been closed
            pass
        with self._changed:
            server.tables, server.error, server.avoid = tables, failure, failure is not None
            server.known, server.probing = True, False
            self._changed.notify_all()


def _ask(settings: Settings) -> list[msg.HeldTable]:
    with Call(settings, Deadline(_TIMEOUT)) as call:
        try:
            call.start(msg.TensorStoreIDs.partitions, msg.PartitionsRequest().encode())
        except Error as error:
            if error is call.status and error.code == Code.NOT_FOUND:  # a server without the method
                return []
            raise
        reply = call.read(call.next() or 0)
        call.finish()
    tables = _records.decode(msg.PartitionsResponse, reply, call.url, "the list of partitions").tables or []
    for table in tables:
        last = max(_records.integers(table.held), default=0)
        if not table.build or not last < (table.count or 0) <= MAX_PARTITIONS:
            raise call.corrupt("the list of partitions is malformed: it is impossible")
    return tables
