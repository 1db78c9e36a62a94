"""The client of the servers of a partitioned table."""

import functools
import queue
import random
import ssl
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from . import _lookup, _partition, _records, _split
from ._call import Call, Deadline, Settings
from ._client import Client
from ._errors import ChangedError, Code, DeadlineError, Error, UnavailableError
from ._holdings import Build, Holdings
from ._messages import tensorstore_bop as msg
from ._types import Columns, Key, check_query, column_names

# The least wait before asking another replica, and the wait until a call has been timed.
_MIN_HEDGE, _FIRST_HEDGE = 0.005, 0.1
_SECONDS_PER_KEY = 1e-6
# How long a lookup that waits goes without looking at what the servers hold.
_MAX_TICK = 0.25
# How often a lookup starts again with new holdings, beyond once for each server.
_SPARE_ROUNDS = 8


class Cluster:
    """Looks up keys on several servers, which hold the partitions of a table or are replicas.

    It learns from the servers who holds what, and asks them in parallel for the newest build of the table
    that they have whole. It turns to another holder when one is slow or fails. Threads may share a Cluster,
    and so may processes forked from its owner. The arguments after `urls` are those of `Client`.
    """

    def __init__(
        self,
        urls: Iterable[str],
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        stall_timeout: float = 30.0,
        max_message_size: int = 64 << 20,
    ) -> None:
        urls = [urls] if isinstance(urls, str) else list(urls)
        if not urls:
            raise ValueError("the list of URLs is empty")
        self._clients = [
            Client(url, token=token, tls=tls, stall_timeout=stall_timeout, max_message_size=max_message_size)
            for url in urls
        ]
        self._again = functools.partial(
            Cluster,
            urls,
            token=token,
            tls=tls,
            stall_timeout=stall_timeout,
            max_message_size=max_message_size,
        )
        self._holdings, self._latency = Holdings([client._settings for client in self._clients]), _Latency()

    def __reduce__(self) -> tuple[Callable[[], "Cluster"], tuple[()]]:
        """Pickles the arguments without the connections, for a spawned worker."""
        return self._again, ()

    def __repr__(self) -> str:
        return f"<tensorbop.Cluster of {len(self._clients)} servers>"

    def lookup_columns(
        self,
        keys: Iterable[Key],
        columns: str | Iterable[str] | None = None,
        *,
        dtype: DTypeLike | None = None,
        checksums: bool = False,
        timeout: float | None = None,
    ) -> Columns:
        """Is `Client.lookup_columns`, with every row from one build of the table.

        A key of a partition that no server holds raises UnavailableError.
        """
        check_query(None, keys, "lookup_columns")
        job = _Job(_split.batch_of(keys), column_names(columns), dtype, checksums, Deadline(timeout))
        rounds = len(self._clients) + _SPARE_ROUNDS
        while True:
            builds, state, first = self._holdings.builds(job.columns), self._holdings.state(), None
            for build in builds:
                try:
                    return _FanOut(job, build, self._holdings, self._latency).run()
                except Error as error:
                    if _is_final(error):
                        raise
                    first = first or error
            assert first is not None
            self._holdings.renew(job.deadline.left(), state)
            rounds -= 1
            if not rounds or self._holdings.state() == state:
                raise first

    def close(self) -> None:
        """Closes the idle connections. Running calls finish, and later ones raise ValueError."""
        for client in self._clients:
            client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _is_final(error: Error) -> bool:
    return error.code in (Code.INVALID_ARGUMENT, Code.DEADLINE_EXCEEDED)


class _Latency:
    """Estimates how long a healthy server takes, as TCP does for its retransmission timer."""

    mean = deviation = 0.0

    def observe(self, seconds: float) -> None:
        if not self.mean:
            self.mean, self.deviation = seconds, seconds / 2
        self.deviation += (abs(seconds - self.mean) - self.deviation) / 4
        self.mean += (seconds - self.mean) / 8

    def hedge_delay(self) -> float:
        return max(self.mean + 4 * self.deviation, _MIN_HEDGE) if self.mean else _FIRST_HEDGE


@dataclass
class _Job:
    keys: _split.Batch
    columns: list[str]
    dtype: DTypeLike | None
    checksums: bool
    deadline: Deadline


@dataclass
class _Attempt:
    server: int
    partitions: set[int]
    positions: _split.Positions
    started: float
    ended: bool = False


class _FanOut:
    """The calls that a lookup makes for one build. A call that loses runs on, until its server answers."""

    def __init__(self, job: _Job, build: Build, holdings: Holdings, latency: _Latency) -> None:
        self._job, self._build, self._holdings, self._latency = job, build, holdings, latency
        held = min(build.holders, default=0)
        self._places = _split.partitions(job.keys, build.kind, build.total, held)
        self._waiting = set(np.unique(self._places).tolist()) or {held}
        self._attempts: list[_Attempt] = []
        self._results: queue.SimpleQueue[tuple[_Attempt, Columns | Exception]] = queue.SimpleQueue()

    def run(self) -> Columns:
        if lacking := self._waiting - self._build.holders.keys():
            raise self._not_held(lacking)
        self._launch(self._waiting)
        answers, delay = [], self._latency.hedge_delay() + len(self._places) * _SECONDS_PER_KEY
        while self._waiting:
            if (left := self._job.deadline.left()) <= 0:
                raise DeadlineError(
                    f"the lookup took more than its timeout of {self._job.deadline.timeout:g} s"
                )
            try:
                attempt, result = self._results.get(timeout=min(delay, left))
            except queue.Empty:
                self._hedge()
                delay = max(delay, min(2 * delay, _MAX_TICK))
                continue
            attempt.ended = True
            if isinstance(result, Exception):
                self._fail_over(attempt, result)
            else:
                self._succeed(attempt)
                answers.append((attempt.positions, result))
        return _split.merge(len(self._places), answers)

    def _not_held(self, lacking: set[int]) -> Error:
        problem = f"no server holds partition {_partition.format_list(lacking)} of {self._build.total}"
        causes = [server.error.detail for server in self._holdings.servers if server.error]
        error = UnavailableError("; ".join([f"{problem} in build {self._build.name}", *causes]))
        error.reasons = (_partition.NOT_HELD,)
        return error

    def _launch(self, partitions: set[int]) -> None:
        """Asks for each partition from a holder that has not been asked for it, if there is one."""
        servers, planned = self._holdings.servers, dict[int, set[int]]()
        for partition in random.sample(list(partitions), len(partitions)):
            asked = {attempt.server for attempt in self._attempts if partition in attempt.partitions}
            if holders := [
                server for server in self._build.holders.get(partition, ()) if server not in asked
            ]:
                best = min(
                    holders,
                    key=lambda s: (servers[s].avoid or servers[s].late(), s not in planned, random.random()),
                )
                planned.setdefault(best, set()).add(partition)
        job = self._job
        for server, chosen in planned.items():
            positions = np.flatnonzero(np.isin(self._places, list(chosen)))
            query, _ = _lookup.request(job.columns or None, None, _split.pick(job.keys, positions), job.dtype)
            self._attempts.append(attempt := _Attempt(server, chosen, positions, time.monotonic()))
            threading.Thread(
                target=self._call, args=(attempt, servers[server].settings, query), daemon=True
            ).start()

    def _call(self, attempt: _Attempt, settings: Settings, query: msg.LookupRequest) -> None:
        try:
            checksums = self._job.checksums
            options = msg.LookupRequest(checksums=_records.flag(checksums), build=self._build.name or None)
            request, seed = _records.extended(query.encode(), options, checksums)
            with Call(settings, self._job.deadline) as call:
                call.start(msg.TensorStoreIDs.lookup, request)
                answer = _lookup.receive(call, query.columns, len(attempt.positions), seed)
        except Exception as error:
            self._results.put((attempt, error))
        else:
            self._results.put((attempt, answer))

    def _succeed(self, attempt: _Attempt) -> None:
        self._latency.observe(time.monotonic() - attempt.started)
        for other in self._attempts:
            if not other.ended and other.started < attempt.started and other.partitions & attempt.partitions:
                self._holdings.servers[other.server].avoid = True
        self._waiting -= attempt.partitions

    def _fail_over(self, attempt: _Attempt, error: Exception) -> None:
        if not isinstance(error, Error) or _is_final(error):
            raise error
        if error.code in (Code.UNAVAILABLE, Code.DATA_LOSS, Code.ABORTED):
            self._holdings.servers[attempt.server].avoid = True
        self._launch(self._orphans())
        if self._orphans():
            raise error

    def _orphans(self) -> set[int]:
        """Returns the waiting partitions that no running call asks for."""
        return self._waiting.difference(*(a.partitions for a in self._attempts if not a.ended))

    def _hedge(self) -> None:
        """Asks further holders, or gives up a build that has lost a partition while another is whole."""
        if self._build.name:
            builds = self._holdings.builds(self._job.columns)
            same = next((build for build in builds if build.name == self._build.name), None)
            if same is None or (builds[0].whole and not same.whole):
                raise ChangedError("the servers keep changing builds")
            self._build = same
        self._launch(self._waiting)
