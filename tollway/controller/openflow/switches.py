"""All the scenario's switches: who is connected, and sending to many at once."""

import logging
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress

from tollway.controller.dataplane import DataplaneError, SwitchStatus
from tollway.controller.functions import Confirmation
from tollway.controller.openflow import codec, queries
from tollway.controller.openflow.desired_state import DesiredState, Messages
from tollway.controller.openflow.drainer import PathDrainer
from tollway.controller.openflow.transport.session import Reply, Session
from tollway.errors import quoted
from tollway.topology import addressing

log = logging.getLogger(__name__)

COUNT_SECONDS = 1.0
_MOST_METERS_ASKED_SINGLY = 32


ANSWER_SECONDS = 3.0
SECONDS_PER_MESSAGE = 0.001
READ_SECONDS = 30.0
HEARTBEAT_SECONDS = 5.0
RETRY_SECONDS = 1.0


def patience(messages: int) -> float:
    return ANSWER_SECONDS + messages * SECONDS_PER_MESSAGE


class Reconciler:
    """Compares and mends on connection and on any doubt. Lives as long as the connection."""

    def __init__(
        self,
        switch: int,
        session: Session,
        tables: DesiredState,
        lock: threading.Condition,
        on_strays: Callable[[int, list[codec.Key]], None],
    ) -> None:
        self._switch = switch
        self._tables = tables
        self._lock = lock
        self._on_strays = on_strays
        self._in_doubt = threading.Event()
        self._is_confirmed = False
        self.session = session
        self.is_following = False
        """Whether changes must be sent to the switch. If not, the next mending covers them."""
        self.problem: str | None = None
        session.request_resync = self._in_doubt.set
        session.on_silence = self._fell_silent

    @property
    def is_ready(self) -> bool:
        return self._is_confirmed and not self._in_doubt.is_set()

    def start(self) -> None:
        threading.Thread(target=self._run, name=f"keeper {self._switch}", daemon=True).start()

    def read(self) -> Reply:
        return self.session.request(queries.ask_for_entries(groups=False), READ_SECONDS)

    def _fell_silent(self) -> None:
        # The connection stays: an undo must reach the switch right behind what it undoes.
        self.problem = f"{self.session.name} does not answer"
        self._in_doubt.set()

    def _run(self) -> None:
        while not self.session.closed.is_set():
            try:
                self._mend()
                while not self._in_doubt.wait(HEARTBEAT_SECONDS):
                    self.session.request(b"", ANSWER_SECONDS).wait()
            except DataplaneError as error:
                if self.problem != str(error) and not self.session.closed.is_set():
                    log.warning("%s", error)
                with self._lock:
                    self.problem = str(error)
                    self._lock.notify_all()
                self.session.closed.wait(RETRY_SECONDS)
        log.info("%s has disconnected", self.session.name)
        with self._lock:
            self._lock.notify_all()

    def _mend(self) -> None:
        with self._lock:
            self.is_following = self._is_confirmed = False
            self._in_doubt.clear()
            reading = self.read()
        try:
            held = queries.read_entries(reading.wait()).entries
        finally:
            if not reading.done.is_set():
                self.session.close()
        with self._lock:
            messages, strays = self._tables.mend(self._switch, held)
            mending = self.session.request(b"".join(messages), patience(len(messages)))
            self.is_following = True
            if strays:
                self._on_strays(self._switch, strays)
        mending.wait()
        with self._lock:
            self._is_confirmed, self.problem = not self.session.closed.is_set(), None
            self._lock.notify_all()
        log.debug("%s held %d entries; %d changed", self.session.name, len(held), len(messages))


class Switches:
    """`lock` guards the tables and the order in which their changes are sent."""

    def __init__(
        self,
        names: Iterable[str],
        tables: DesiredState,
        lock: threading.Condition,
        drainer: PathDrainer,
    ) -> None:
        self._names = [f"switch {quoted(name)}" for name in names]
        self._tables = tables
        self._lock = lock
        self._drainer = drainer
        self._keepers: dict[int, Reconciler] = {}
        self._absences = [f"{name} is not connected" for name in self._names]
        self.all = range(len(self._names))

    def connected(self, switch: int, session: Session) -> None:
        log.info("%s has connected from %s", self._names[switch], session.name)
        session.name = self._names[switch]
        self._absences[switch] = f"{session.name} is not connected"
        earlier = self._keepers.get(switch)
        keeper = Reconciler(switch, session, self._tables, self._lock, self._remove_strays_later)
        self._keepers[switch] = keeper
        if earlier:
            earlier.session.close()
        keeper.start()

    def wrong_version(self, switch: int, versions: str) -> None:
        problem = (
            f"{self._names[switch]} speaks OpenFlow {versions}, but 1.3 is needed; on Open vSwitch,"
            f" run `ovs-vsctl set bridge {addressing.bridge_name(switch)} protocols=OpenFlow13`"
        )
        if self._absences[switch] != problem:
            self._absences[switch] = problem
            log.error("%s", problem)

    def status(self, switch: int) -> SwitchStatus:
        keeper = self._keeper(switch)
        if not keeper:
            return SwitchStatus(False, self._absences[switch])
        if keeper.is_ready:
            return SwitchStatus(True)
        return SwitchStatus(False, keeper.problem or f"{self._names[switch]} is getting its rules")

    def are_ready(self, switches: Iterable[int]) -> bool:
        return all((keeper := self._keeper(switch)) and keeper.is_ready for switch in switches)

    def require(self, switches: Collection[int]) -> None:
        """Raise unless all are ready. Lets go of the lock while one is merely being mended."""

        def is_settled(switch: int) -> bool:
            keeper = self._keeper(switch)
            return not keeper or keeper.is_ready or keeper.problem is not None

        self._lock.wait_for(lambda: all(map(is_settled, switches)), ANSWER_SECONDS)
        for switch in sorted(switches):
            if not (status := self.status(switch)).ready:
                raise DataplaneError(status.problem)

    def send(self, messages: Messages, required: Collection[int] = ()) -> list[Reply]:
        """A switch that is away, and not `required`, is skipped: it is mended on its return."""
        seconds = patience(sum(map(len, messages.values())))  # Switches may share one process.
        replies = []
        # The longest first, since Open vSwitch takes a few messages from each switch in turn.
        for switch, batch in sorted(messages.items(), key=lambda item: -len(item[1])):
            keeper = self._keeper(switch)
            if keeper and keeper.is_following:
                reply = keeper.session.request(b"".join(batch), seconds)
                if switch in required or not keeper.problem:
                    replies.append(reply)
            elif switch in required:
                raise DataplaneError(f"{self._names[switch]} has disconnected")
        return replies

    def counts(self, meters: Mapping[int, Collection[int]]) -> dict[int, tuple[int, int]]:
        """What passed these meters, given by switch. Switches that cannot say are left out."""
        replies = []
        for switch, ids in meters.items():
            if (keeper := self._keeper(switch)) and keeper.is_ready:
                asked = ids if len(ids) <= _MOST_METERS_ASKED_SINGLY else [codec.ALL]
                request = b"".join(map(queries.ask_for_meter_counts, asked))
                replies.append(keeper.session.request(request, COUNT_SECONDS))
        return queries.read_meter_counts(part for reply in replies for part in reply.parts_so_far())

    def differences(self) -> Iterator[str]:
        with self._lock:
            intended = [dict(table) for table in self._tables.intended]
            readings = [keeper.read() if keeper else None for keeper in map(self._keeper, self.all)]
        for name, table, reading in zip(self._names, intended, readings, strict=True):
            try:
                if not reading:
                    raise DataplaneError(f"{name} is not connected")
                held = queries.read_entries(reading.wait()).entries
            except DataplaneError as error:
                yield str(error)
                continue
            for key in sorted({key for key, _ in table.items() ^ held.items()}):
                fault = (
                    "lacks" if key not in held else "has a wrong" if key in table else "has a stray"
                )
                yield f"{name} {fault} {codec.describe(key)}"

    def _keeper(self, switch: int) -> Reconciler | None:
        keeper = self._keepers.get(switch)
        return keeper if keeper and not keeper.session.closed.is_set() else None

    def _remove_strays_later(self, switch: int, strays: list[codec.Key]) -> None:
        """Until every switch is mended, one of them may still be sending packets this way."""

        def remove() -> None:
            intended = self._tables.intended[switch]
            self.send({switch: [codec.delete(key) for key in strays if key not in intended]})

        self._drainer.after_drain(lambda: self.are_ready(self.all), remove)


def wait_leniently(replies: Iterable[Confirmation]) -> None:
    """A peer that fails here is mended in the background."""
    for reply in replies:
        with suppress(DataplaneError):
            reply.wait()
