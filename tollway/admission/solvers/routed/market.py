"""Links, idle instances and room as one list of resources, and routes as lists of those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.flow import Flow
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.routed.records import JOB, POOL, Records
from tollway.errors import AnswerError
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import DELAY_SLACK, bandwidth_units

_DELAY_SLACK = (1 + DELAY_SLACK) / 2  # within the ledger's, which adds delays in another order


class Columns(NamedTuple):
    """Ways to serve requests. Plan `i` uses `steps[start[i] : start[i + 1]]`, last stop first."""

    row: Ints
    running: Floats
    """Its cost on existing instances."""
    start: Ints
    steps: Ints

    def joined(self, other: "Columns") -> "Columns":
        return Columns(
            np.concatenate([self.row, other.row]),
            np.concatenate([self.running, other.running]),
            np.concatenate([self.start, other.start[1:] + self.start[-1]]),
            np.concatenate([self.steps, other.steps]),
        )

    def only(self, chosen: Ints) -> "Columns":
        lengths = self.start[chosen + 1] - self.start[chosen]
        start = starts(lengths)
        places = np.arange(start[-1]) + np.repeat(self.start[chosen] - start[:-1], lengths)
        return Columns(self.row[chosen], self.running[chosen], start, self.steps[places])

    def owners(self) -> Ints:
        """The plan of each step."""
        return np.repeat(np.arange(len(self.row)), np.diff(self.start))


def starts(lengths: Ints) -> Ints:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


@dataclass(frozen=True, eq=False)
class ResourceModel:
    """The resources are the arcs, then a pool of idle instances for each function and data
    centre, then each data centre's room. A pool that falls below zero counts new instances.

    An arc's price is for one Mbps, for as long as the request runs.
    """

    network: Network
    arc_cost: Floats
    site_switch: Ints
    site_link_cost: Floats
    pools: Records
    supply: Ints
    jobs: Records

    @classmethod
    def of(cls, batch: Batch) -> Self:
        network = batch.network
        pools = _pool_table(network, batch.processing_cost)
        pools["creation"], pools["size"] = batch.instantiation_cost, network.size[:, None]
        pools["rebate"] = 0.0 if batch.rebate is None else batch.rebate
        arc_cost = network.arc_cost + batch.arc_price
        if not ((arc_cost >= 0).all() and (batch.instantiation_cost >= 0).all()):
            raise AnswerError("a policy has priced a link or a new instance below zero")
        return cls(
            network,
            arc_cost,
            network.datacenter_switch,
            network.datacenter_link_cost,
            pools,
            np.concatenate([batch.arc_free, batch.idle.ravel(), batch.free]),
            _job_table(batch.requests),
        )

    @classmethod
    def through(cls, network: Network, arc_free: Ints, flow: Flow, sites: Sequence[int]) -> Self:
        """One request, whose functions each have a free instance at one of `sites` alone."""
        count, jobs = len(sites), np.zeros(1, JOB)
        job = jobs[0]
        job["source"], job["destination"], job["length"] = flow.source, flow.destination, count
        job["chain"][:count], job["bits"] = range(count), bandwidth_units(np.array(flow.bandwidth))
        job["bandwidth"], job["slots"] = 1.0, 1.0
        job["max_delay"] = flow.max_delay * _DELAY_SLACK
        pools = _pool_table(network, np.zeros((count, count)))
        pools["size"] = 1
        idle, room = np.eye(count, dtype=np.int64).ravel(), np.zeros(count, np.int64)
        switches, supply = network.datacenter_switch[list(sites)], np.hstack([arc_free, idle, room])
        return cls(network, network.arc_cost, switches, np.zeros(count), pools, supply, jobs)

    @property
    def first_pool(self) -> int:
        return len(self.arc_cost)

    @property
    def first_room(self) -> int:
        return self.first_pool + self.pools.size

    def spell_out(self, plans: Columns) -> tuple[list[list[int]], list[Route]]:
        """Each plan's data centres, and its route."""
        pool_sites = np.arange(self.pools.size) % len(self.site_switch)
        stops = np.concatenate([self.network.arc_head, ~pool_sites])[plans.steps].tolist()
        start, placements, routes = plans.start.tolist(), [], []
        for index, source in enumerate(self.jobs["source"][plans.row].tolist()):
            sites, segments, hops = [], [], [source]
            for stop in reversed(stops[start[index] : start[index + 1]]):
                if stop >= 0:
                    hops.append(stop)
                else:
                    sites.append(~stop)
                    segments.append(tuple(hops))
                    hops = hops[-1:]
            placements.append(sites)
            routes.append((*segments, tuple(hops)))
        return placements, routes


def _pool_table(network: Network, processing_cost: Floats) -> Records:
    pools, first = np.zeros(processing_cost.shape, POOL), len(network.arc_cost)
    pools["resource"] = first + np.arange(pools.size).reshape(pools.shape)
    pools["room"] = first + pools.size + np.arange(pools.shape[1])
    pools["processing"] = processing_cost
    return pools


def _job_table(requests: Requests) -> Records:
    jobs = np.zeros(len(requests), JOB)
    jobs["source"], jobs["destination"] = requests.source, requests.destination
    jobs["chain"][:, : requests.chain.shape[1]] = requests.chain
    jobs["length"] = (requests.chain != NONE).sum(axis=1)
    jobs["bandwidth"], jobs["bits"] = requests.bandwidth, bandwidth_units(requests.bandwidth)
    jobs["slots"], jobs["max_delay"] = requests.duration, requests.max_delay * _DELAY_SLACK
    jobs["weight"] = 1.0
    return jobs
