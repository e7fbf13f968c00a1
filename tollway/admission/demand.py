"""What one request would take of instances and bandwidth."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.requests import NONE, Requests
from tollway.topology.network import Ends, Network, Route
from tollway.topology.units import bandwidth_units


class Demand(NamedTuple):
    """Without a route, only its instances count."""

    instances: list[tuple[int, int]]
    """A function and a data centre for each position; the data centre is -1 if none is taken."""
    route: Route
    bandwidth: float
    reply_bandwidth: float = 0.0
    datacenters: Sequence[int] = ()
    """Where its first functions run, whether or not they take anything there."""
    ends: Ends | None = None
    apart: bool = False
    held: Sequence[float] = ()
    """For a request that grows: by position, the Mbps for which it has its instances already."""

    @classmethod
    def arriving(
        cls, requests: Requests, row: int, datacenters: Sequence[int], route: Route = ()
    ) -> Self:
        instances = list(zip(requests.chain[row].tolist(), datacenters, strict=False))
        both = requests.bandwidth.item(row), requests.reply_bandwidth.item(row)
        ends = requests.ends(row) if route else None
        return cls(instances, route, *both, datacenters, ends, requests.apart.item(row))

    @classmethod
    def moving(
        cls, booking: Booking, datacenters: Sequence[int], route: Route = (), held: float = 0.0
    ) -> Self:
        """A running request's first functions in `datacenters`. Those that stay take nothing,
        unless the request has grown from the bandwidth `held`."""
        stops = list(zip(booking.functions, booking.datacenters, datacenters, strict=False))
        instances = [(each, NONE if new == old and not held else new) for each, old, new in stops]
        kept = [held * (new == old) for _, old, new in stops] if held else ()
        both = booking.bandwidth, booking.reply_bandwidth
        return cls(instances, route, *both, datacenters, booking.ends, booking.apart, kept)

    @classmethod
    def rerouting(
        cls, booking: Booking, route: Route, datacenters: Sequence[int] | None = None
    ) -> Self:
        """Only the bandwidth of a route through `datacenters`, by default the request's own."""
        stops = booking.datacenters if datacenters is None else datacenters
        return cls([], route, booking.bandwidth, booking.reply_bandwidth, stops, booking.ends)

    @property
    def breaks_apart(self) -> bool:
        places = [each for each in self.datacenters if each != NONE] if self.apart else ()
        return len(set(places)) < len(places)

    def share(self, network: Network, function: int) -> float:
        is_shared = network.is_shared.item(function)
        return self.bandwidth / network.throughput.item(function) if is_shared else 1.0

    def load(self, network: Network, position: int) -> int:
        """What it adds to one function's instances, in the unit of `network.instance_load`."""
        held = self.held[position] if self.held else 0.0
        if not network.is_shared.item(self.instances[position][0]):
            return 0 if held else 1
        return bits(self.bandwidth) - (bits(held) if held else 0)

    def traffic(self, network: Network) -> dict[int, int]:
        """Bits a second by channel. A route may cross one several times."""
        crossings = Counter(network.channels(self.route, self.datacenters, self.ends))
        forward = bits(self.bandwidth)
        traffic = {channel: count * forward for channel, count in crossings.items()}
        for channel, count in crossings.items() if self.reply_bandwidth else ():
            traffic[channel ^ 1] = traffic.get(channel ^ 1, 0) + count * bits(self.reply_bandwidth)
        return traffic


@lru_cache(maxsize=1024)
def bits(bandwidth: float) -> int:
    """A search asks about one request many times, and NumPy is slow for a single number."""
    return int(bandwidth_units(np.array(bandwidth)))
