"""Prices of channels and data centres that follow how full each will be.

The steady state gives prices for the average occupancy. Here they rise in the periods in which the
running requests will hold more than they usually do by then, and fall where they will hold less:

    price = steady price × exp(sensitivity × (share that will be held − usual share))

A look-ahead over sampled futures with routes earns no more than this, and takes longer.
"""

import numpy as np

from tollway.admission.capacity import Capacity, occupied
from tollway.admission.ledger import Ledger, channel_load
from tollway.admission.policies.priced.lookahead import running_load
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.topology.arrays import Floats
from tollway.topology.network import Network
from tollway.topology.units import to_megabits


def survival(duration: Floats, live: Floats, period: int) -> Floats:
    """`[period]`: the part of the steady load that has arrived before now and still runs then."""
    slots = (np.arange(PARAMETERS.path_periods + 1) + 0.5) * period + 0.5
    remaining: Floats = np.maximum(1 - slots[:, None] / duration, 0) @ live / live.sum()
    return remaining


def still_held(ledger: Ledger, period: int) -> Floats:
    """`[now and then each period, channel or datacenter]`: the share that running requests hold."""
    network, running, periods = ledger.network, ledger.running, PARAMETERS.path_periods
    traffic = np.zeros((periods, len(network.channel_capacity)))
    left = np.minimum(np.rint((running.held_until - ledger.slot) / period), periods).astype(
        np.int64
    )
    for count in np.unique(left).tolist() if network.limits_bandwidth else ():
        traffic[:count] += channel_load(network, running[left == count])
    later = np.hstack([traffic, running_load(ledger, period) / network.size_unit])
    return np.vstack(
        [_held_now(ledger.capacity()), later / _limits(network), np.zeros(later.shape[1])]
    )


def price_curve(
    left: Capacity, steady_price: Floats, held: Floats, remaining: Floats, bandwidth: float
) -> Floats:
    """`[period, channel or datacenter]`. `held` is from earlier in the slot, and `remaining` is
    the `survival`. `bandwidth` is that of a typical request."""
    channels, price = len(left.channel_free), steady_price.copy()
    if len(priced := price[:channels][price[:channels] > 0]):
        # A channel that is ample on average can be full by chance, the sooner the less it has left.
        room = np.maximum(left.channel_free, 0) * to_megabits(1) / bandwidth
        price[:channels] += PARAMETERS.link_premium * priced.mean() * PARAMETERS.link_blocking**room
    unusual = _held_now(left) - held[0] - PARAMETERS.usual_occupancy
    excess = np.clip(held[1:] + np.outer(remaining, unusual), -1, 1)
    curve: Floats = price * np.exp(PARAMETERS.sensitivity * excess)
    return curve


def _limits(network: Network) -> Floats:
    return np.maximum(np.append(network.channel_capacity, network.capacity), 1.0)


def _held_now(left: Capacity) -> Floats:
    unused = np.append(left.channel_free, left.free + occupied(left.network, left.idle)[0])
    return 1 - unused / _limits(left.network)
