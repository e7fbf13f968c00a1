"""A policy of your own. From this folder:

tollway simulate network.yaml requests.csv --policy keep_spares:KeepSpares
"""

import numpy as np

import tollway


class KeepSpares(tollway.Policy):
    """At the start of each slot, release all but a few idle instances of each function."""

    def __init__(self, settings: tollway.Settings, spares: int = 2) -> None:
        super().__init__(settings)
        self.spares = spares

    def adjust(self, ledger: tollway.Ledger) -> list[tollway.Release]:
        return [tollway.Release(np.maximum(ledger.idle - self.spares, 0))]
