"""The memory of `priced` as earlier state files hold it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tollway.admission.policies.priced import history
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.requests import MAX_CHAIN, NONE
from tollway.topology.network import Network

# A sample is a table of these columns. Later ones, if any, are the rest of each chain.
_COLUMNS = (
    "source", "destination", "function", "bandwidth", "duration", "payment", "weight", "age",
    "max_delay",
)  # fmt: skip
_COLUMNS_OF_VERSION_2 = 12
_SINGLE_PRECISION = 1 + 1e-6  # so that a delay bound that was met is not rounded below its route


def upgrade_memory(
    old: Mapping[str, NDArray[Any]], network: Network, slot: int
) -> dict[str, NDArray[Any]]:
    """Keep the sample of requests. The stored prices are shown until new ones follow from it."""
    if "tally" not in old:
        return {}
    rows = history.joined(_as_rows(old["past"], slot), _as_rows(old["present"], slot))
    rows = history.subset(rows, np.argsort(rows["slot"], kind="stable"))
    tally = history.Tally()
    for each in np.unique(rows["slot"]).tolist():
        tally = tally.after(each, round(float(rows["weight"][rows["slot"] == each].sum())))
    memory = {
        "history": history.worth_remembering(network, rows),
        "pending": history.NO_ROWS,
        "tally": np.array(tally),
    }
    if "room_price" in old:
        memory["mean_capacity_price"] = PARAMETERS.discount * old["room_price"]
    return memory


def with_all_columns(array: NDArray[Any]) -> NDArray[Any]:
    """Give the rows of format version 2 their later columns. Other arrays stay as they are."""
    if (names := array.dtype.names) != (history.ROW.names or ())[:_COLUMNS_OF_VERSION_2]:
        return array
    rows = np.zeros(len(array), history.ROW)
    for name in names:
        rows[name] = array[name]
    return rows


def _as_rows(sample: NDArray[Any], slot: int) -> history.Rows:
    table = np.full((len(sample), len(_COLUMNS) + MAX_CHAIN - 1), float(NONE))
    table[:, : sample.shape[1]] = sample
    column = dict(zip(_COLUMNS, table.T, strict=False))
    rows = np.zeros(len(sample), history.ROW)
    for name in ("source", "destination", "bandwidth", "duration", "payment", "weight"):
        rows[name] = column[name]
    delay = column["max_delay"]
    rows["max_delay"] = np.where(delay < 0, np.inf, delay * _SINGLE_PRECISION)
    rows["chain"] = np.column_stack([column["function"], table[:, len(_COLUMNS) :]])
    rows["slot"] = slot - column["age"]
    rows["rank"] = history.ranks(0, len(rows)) / rows["weight"]
    return rows
