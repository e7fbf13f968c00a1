"""Two published online policies, as baselines. Neither migrates.

The papers have no instances. Here both charge a request `Settings.instance_share` of a new
instance's cost, and release an idle instance when a request needs its capacity, or by the rule of
`ReleasesIdle`. Both count money in the mean profit of the requests of earlier slots, so its unit
does not matter.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tollway.admission.actions import Action, Release
from tollway.admission.batch import Batch
from tollway.admission.capacity import Capacity
from tollway.admission.ledger import Ledger
from tollway.admission.policies.idle import ReleasesIdle
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.admission.solvers.release import instances_to_release
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Renumbering
from tollway.topology.units import to_megabits


def _in_order(room: NDArray[Any], channels: NDArray[Any]) -> NDArray[Any]:
    """One array over all resources, from `room[dimension, datacenter]` and the channels."""
    return np.concatenate([room[0], channels, room[1:].ravel()])


def _split(network: Network, values: Floats) -> tuple[Floats, Floats]:
    """The reverse of `_in_order`."""
    count = len(network.capacity)
    ghz, channels, others = np.split(values, [count, count + len(network.channel_capacity)])
    return np.append(ghz, others).reshape(-1, count), channels


class _ResourcePricing(ReleasesIdle):
    """Charges for each unit of each resource, in every slot that a request holds it.

    What the requests of a slot teach takes effect in the next.
    """

    def prepare(self, ledger: Ledger, requests: Requests) -> Iterable[Action]:
        network = ledger.network
        if "slot" not in self.memory:
            self.memory |= {
                "slot": np.array(ledger.slot),
                "totals": np.zeros(2 + len(network.room)),
            }
            self.memory["mean_profit"] = np.zeros(network.room.size + len(ledger.channel_load))
        if elapsed := ledger.slot - int(self.memory["slot"]):
            profit, *amounts = self.memory["totals"]
            means = [profit / amount if amount else 0.0 for amount in amounts]
            on_channels = np.full(len(ledger.channel_load), means.pop(1))
            in_room = np.outer(means, np.ones(len(network.capacity)))
            self.memory["mean_profit"] = _in_order(in_room, on_channels)
            self.memory["slot"] = np.array(ledger.slot)
        room, channels = _split(network, self._resource_prices(ledger, elapsed))
        arcs, access = np.split(channels, [len(network.arc_tail)])
        self.memory |= {"capacity_price": room[0], "resource_price": room[1:]}
        self.memory |= {"arc_price": arcs, "access_price": access}
        self._learn(ledger, requests)
        offered = self.price(ledger.batch(requests, self.settings))
        released = instances_to_release(offered, ledger.idle)
        return [Release(released)] if released.any() else []

    def observe_change(self, ledger: Ledger, before: Requests, after: Requests) -> None:
        if "totals" in self.memory:
            totals = self.memory["totals"] - self._totals(ledger, before)
            totals += self._totals(ledger, after) if len(after) else 0.0
            is_any_left = totals[2] > 1e-9 * self.memory["totals"][2]  # else only rounding is
            self.memory["totals"] = np.maximum(totals, 0.0) * is_any_left

    def renumber(self, renumbering: Renumbering) -> None:
        super().renumber(renumbering)
        network = renumbering.network
        sizes = [len(self.memory.get(name, ())) for name in ("totals", "mean_profit")]
        if sizes != [2 + len(network.room), network.room.size + len(network.channel_capacity)]:
            self.memory = {}

    def spare_instances(self, ledger: Ledger) -> Ints:
        return ledger.idle

    def price(self, batch: Batch) -> Batch:
        charge = np.outer(batch.network.size_ghz, self.memory["capacity_price"])
        charge += batch.network.stated_footprint[1:].T @ self.memory["resource_price"]
        return replace(
            batch,
            processing_cost=batch.processing_cost + charge,
            instantiation_cost=self.settings.instance_share * batch.instantiation_cost,
            arc_price=self.memory["arc_price"],
            access_price=self.memory["access_price"],
            thorough=False,
        )

    def datacenter_prices(self) -> Floats | None:
        return self.memory.get("capacity_price")

    def link_prices(self) -> Floats | None:
        return self.memory.get("arc_price")

    def _resource_prices(self, ledger: Ledger, elapsed: int) -> Floats:
        """`elapsed` counts the slots since the last call."""
        raise NotImplementedError

    def _learn(self, ledger: Ledger, requests: Requests) -> None:
        self.memory["totals"] = self.memory["totals"] + self._totals(ledger, requests)

    def _totals(self, ledger: Ledger, requests: Requests) -> Floats:
        """The profit, GHz-slots, Mbps-slots and the slots of each further resource, of the
        requests that could earn something."""
        batch = self._on_empty_network(ledger, requests)
        profit = batch.revenue - cheapest_alone(batch).cost
        ghz, *others = _held(ledger.network, requests).sum(axis=2) * requests.duration
        amounts = np.array([profit, ghz, requests.traffic * requests.duration, *others])
        totals: Floats = amounts[:, profit > 0].sum(axis=1)
        return totals

    def _on_empty_network(self, ledger: Ledger, requests: Requests) -> Batch:
        batch = ledger.batch(requests, self.settings).within(Capacity.whole(ledger.network))
        return replace(batch, instantiation_cost=np.zeros(ledger.idle.shape))


def _held(network: Network, requests: Requests) -> Floats:
    """`[dimension, request, position]`: the room that each function's share takes."""
    shares = network.shares(requests.chain, requests.bandwidth)
    held: Floats = network.stated_footprint[:, requests.chain] * shares
    return held


class ExpCost(_ResourcePricing):
    """The price of a resource grows exponentially with its utilisation u:

        price = scale × mean profit × (base^u − 1) / (base − 1)

    `base` and `scale` are `Settings.exp_base` and `exp_scale`. u counts the shares, or traffic,
    just before the batch. A batch of R requests costs O(R V) beside the algorithm. Source:
    B. Awerbuch, Y. Azar and S. Plotkin, "Throughput-competitive on-line routing", FOCS 1993.
    """

    def _resource_prices(self, ledger: Ledger, elapsed: int) -> Floats:
        network, base = ledger.network, self.settings.exp_base
        used = _in_order(network.footprint @ ledger.shares, ledger.channel_load)
        utilisation = used / np.maximum(_in_order(network.room, network.channel_capacity), 1)
        growth = (base ** np.minimum(utilisation, 1) - 1) / (base - 1)
        prices: Floats = self.settings.exp_scale * self.memory["mean_profit"] * growth
        return prices


class DualDescent(_ResourcePricing):
    """After each slot, a subgradient step moves the price of each resource:

        price ← max(0, price + step × mean profit × (demand / capacity − 1))

    `step` is `Settings.dual_step`. The demand is what the slot's requests would hold, times their
    durations, if each took its best place at the prices and nothing were full. A batch of R
    requests costs O(R V) beside the algorithm. Source: S. Balseiro, H. Lu and V. Mirrokni, "Dual
    mirror descent for online allocation problems", ICML 2020, with the Euclidean distance and each
    slot's capacity as the budget for one step.
    """

    def _resource_prices(self, ledger: Ledger, elapsed: int) -> Floats:
        network, zeros = ledger.network, np.zeros(len(self.memory["mean_profit"]))
        if "demand" not in self.memory:
            self.memory |= {"demand": zeros, "dual": zeros}
        if elapsed:
            room = network.room * network.room_unit[:, None]
            capacity = _in_order(room, network.channel_capacity * to_megabits(1))
            load = np.divide(self.memory["demand"], capacity, out=zeros.copy(), where=capacity > 0)
            step = self.settings.dual_step * self.memory["mean_profit"]
            dual = np.maximum(self.memory["dual"] + step * (load - elapsed), 0)
            self.memory |= {"demand": zeros, "dual": dual}
        return self.memory["dual"]

    def _learn(self, ledger: Ledger, requests: Requests) -> None:
        super()._learn(ledger, requests)
        network, batch = ledger.network, self.price(self._on_empty_network(ledger, requests))
        cost, datacenter, route = cheapest_alone(batch)
        pays, (room, channels) = cost < batch.revenue, _split(network, self.memory["demand"].copy())
        held = (datacenter != NONE) & pays[:, None]
        for total, amounts in zip(room, _held(network, requests), strict=True):
            np.add.at(total, datacenter[held], (amounts * requests.duration[:, None])[held])
        for row in np.flatnonzero(pays & network.limits_bandwidth).tolist():
            stops = datacenter[row].tolist()
            crossed = np.array(network.channels(route(row), stops, requests.ends(row)), np.int64)
            np.add.at(channels, crossed, requests.bandwidth[row] * requests.duration[row])
            np.add.at(channels, crossed ^ 1, requests.reply_bandwidth[row] * requests.duration[row])
        self.memory["demand"] = _in_order(room, channels)
