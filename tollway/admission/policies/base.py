"""What a policy is. A policy of your own overrides some of these methods."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import NDArray

from tollway.admission.actions import Action
from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Renumbering

Memory = Mapping[str, NDArray[Any]]


class Policy:
    """Admits at true costs, and never migrates, releases or creates.

    Whatever a policy learns belongs in `self.memory`, as arrays of numbers that it replaces and
    never changes in place. The controller stores them, and restores them if a change fails.
    """

    algorithm = "auction"
    """Decides each batch, unless the user names another."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.memory: dict[str, NDArray[Any]] = {}

    def observe(self, ledger: Ledger) -> None:
        """A slot is over; its requests have not expired yet."""

    def observe_change(self, ledger: Ledger, before: Requests, after: Requests) -> None:
        """The one running request of `before` is changed or deleted. `after` has it as it is now,
        or as far as it was served, and is empty if it was deleted in its first slot."""

    def adjust(self, ledger: Ledger) -> Iterable[Action] | None:
        """A slot begins. Return actions to apply in order, or None to make no adjustment."""
        return None

    def skip(self, ledger: Ledger, slots: int) -> int:
        """No request arrives or ends in the next `slots` slots. Return how many of them may pass
        without `observe` and `adjust`, and update the memory as those calls would have."""
        return 0

    def prepare(self, ledger: Ledger, requests: Requests) -> Iterable[Action]:
        """Requests have arrived. Return actions to apply before they are decided."""
        return ()

    def spare_instances(self, ledger: Ledger) -> Ints | None:
        """`[function, datacenter]`: the idle instances that `prepare` releases if a request needs
        their capacity. None if `prepare` follows another rule."""
        return None

    def price(self, batch: Batch) -> Batch:
        """The batch as the algorithm should see it: `dataclasses.replace` its costs."""
        return batch

    def datacenter_prices(self) -> Floats | None:
        """What one GHz is worth for one slot in each data centre, if the policy has a view."""
        return None

    def link_prices(self) -> Floats | None:
        """What one Mbps is worth for one slot on each arc, if the policy has a view."""
        return None

    def renumber(self, renumbering: Renumbering) -> None:
        """The scenario was edited. By default the memory is kept only if no position changed."""
        if not renumbering.is_identity:
            self.memory = {}
