"""Two published online policies, as baselines. Neither migrates.

The papers have no instances. Here both charge a request `Settings.instance_share` of a new
instance's cost, and release an idle instance when a request needs its capacity. Both count money in
the mean profit of the requests of earlier slots, so its unit does not matter.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tollway.admission.actions import Action, Release
from tollway.admission.batch import Batch
from tollway.admission.capacity import Capacity
from tollway.admission.ledger import Ledger
from tollway.admission.policies.base import Policy
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.admission.solvers.release import instances_to_release
from tollway.topology.arrays import Floats, Ints
from tollway.topology.units import to_megabits


class _ResourcePricing(Policy):
    """Charges for each GHz and each Mbps, in every slot that a request holds it.

    Arrays over resources have the data centres first and then the arcs. What the requests of a slot
    teach takes effect in the next.
    """

    def skip(self, ledger: Ledger, slots: int) -> int:
        return slots

    def prepare(self, ledger: Ledger, requests: Requests) -> Iterable[Action]:
        if "slot" not in self.memory:
            self.memory = {"slot": np.array(ledger.slot), "totals": np.zeros(3)}
            self.memory["mean_profit"] = np.zeros(len(ledger.free) + len(ledger.arc_load))
        if elapsed := ledger.slot - int(self.memory["slot"]):
            profit, *amounts = self.memory["totals"]
            means = [profit / amount if amount else 0.0 for amount in amounts]
            self.memory["mean_profit"] = np.repeat(means, (len(ledger.free), len(ledger.arc_load)))
            self.memory["slot"] = np.array(ledger.slot)
        prices = self._resource_prices(ledger, elapsed)
        self.memory["capacity_price"], self.memory["arc_price"] = np.split(
            prices, [len(ledger.free)]
        )
        self._learn(ledger, requests)
        offered = self.price(ledger.batch(requests, self.settings))
        released = instances_to_release(offered, ledger.idle)
        return [Release(released)] if released.any() else []

    def observe_change(self, ledger: Ledger, before: Requests, after: Requests) -> None:
        if self.memory:
            totals = self.memory["totals"] - self._totals(ledger, before)
            totals += self._totals(ledger, after) if len(after) else 0.0
            is_any_left = totals[1] > 1e-9 * self.memory["totals"][1]  # else only rounding is
            self.memory["totals"] = np.maximum(totals, 0.0) * is_any_left

    def spare_instances(self, ledger: Ledger) -> Ints:
        return ledger.idle

    def price(self, batch: Batch) -> Batch:
        charge = np.outer(batch.network.size_ghz, self.memory["capacity_price"])
        return replace(
            batch,
            processing_cost=batch.processing_cost + charge,
            instantiation_cost=self.settings.instance_share * batch.instantiation_cost,
            arc_price=self.memory["arc_price"],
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
        """The profit, GHz-slots and Mbps-slots of the requests that could earn something."""
        batch = self._on_empty_network(ledger, requests)
        profit = batch.revenue - cheapest_alone(batch).cost
        size = np.append(ledger.network.size_ghz, 0.0)[requests.chain].sum(axis=1)
        amounts = np.array(
            [profit, size * requests.duration, requests.bandwidth * requests.duration]
        )
        totals: Floats = amounts[:, profit > 0].sum(axis=1)
        return totals

    def _on_empty_network(self, ledger: Ledger, requests: Requests) -> Batch:
        batch = ledger.batch(requests, self.settings).within(Capacity.whole(ledger.network))
        return replace(batch, instantiation_cost=np.zeros(ledger.idle.shape))


class ExpCost(_ResourcePricing):
    """The price of a resource grows exponentially with its utilisation u:

        price = scale × mean profit × (base^u − 1) / (base − 1)

    `base` and `scale` are `Settings.exp_base` and `exp_scale`. u counts live instances, or traffic,
    just before the batch. A batch of R requests costs O(R V) beside the algorithm. Source:
    B. Awerbuch, Y. Azar and S. Plotkin, "Throughput-competitive on-line routing", FOCS 1993.
    """

    def _resource_prices(self, ledger: Ledger, elapsed: int) -> Floats:
        network, base = ledger.network, self.settings.exp_base
        used = np.append(network.size @ ledger.live, ledger.arc_load)
        utilisation = used / np.maximum(np.append(network.capacity, network.arc_capacity), 1)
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
            capacity = np.append(
                network.capacity * network.size_unit, network.arc_capacity * to_megabits(1)
            )
            load = np.divide(self.memory["demand"], capacity, out=zeros.copy(), where=capacity > 0)
            step = self.settings.dual_step * self.memory["mean_profit"]
            dual = np.maximum(self.memory["dual"] + step * (load - elapsed), 0)
            self.memory |= {"demand": zeros, "dual": dual}
        return self.memory["dual"]

    def _learn(self, ledger: Ledger, requests: Requests) -> None:
        super()._learn(ledger, requests)
        network, batch = ledger.network, self.price(self._on_empty_network(ledger, requests))
        cost, datacenter, route = cheapest_alone(batch)
        pays, demand = cost < batch.revenue, self.memory["demand"].copy()
        held = (datacenter != NONE) & pays[:, None]
        ghz_slots = network.size_ghz[requests.chain] * requests.duration[:, None]
        np.add.at(demand, datacenter[held], ghz_slots[held])
        for row in np.flatnonzero(pays & network.limits_bandwidth).tolist():
            arcs = len(ledger.free) + np.array(network.arcs(route(row)), np.int64)
            np.add.at(demand, arcs, requests.bandwidth[row] * requests.duration[row])
        self.memory["demand"] = demand
