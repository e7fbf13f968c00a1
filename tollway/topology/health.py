"""What is wrong in a network now, by the scenario's names."""

from collections.abc import Mapping
from dataclasses import dataclass, field

LinkName = tuple[str, str]
"""The names of a link's two switches, in alphabetical order."""
AttachmentName = tuple[str, str]
"""The names of a data centre and of a function that it offers."""


def link_name(one_end: str, other_end: str) -> LinkName:
    return (one_end, other_end) if one_end <= other_end else (other_end, one_end)


@dataclass(frozen=True)
class Health:
    """Each faulty part, with its cause in words. What is not listed works.

    The mappings are never changed. A name that the scenario does not have is ignored.
    """

    links: Mapping[LinkName, str] = field(default_factory=dict)
    """Links that carry nothing: down, silent, flapping or cabled wrongly."""
    dead_switches: Mapping[str, str] = field(default_factory=dict)
    """Switches that forward nothing."""
    disconnected_switches: Mapping[str, str] = field(default_factory=dict)
    """Switches that take no new rules, but may still forward by the old ones."""
    functions: Mapping[AttachmentName, str] = field(default_factory=dict)
    """Function attachments that pass nothing."""
    unmanaged_functions: Mapping[AttachmentName, str] = field(default_factory=dict)
    """Function hosts without their agent. They serve the requests that they have, and no more."""
    hosts: Mapping[str, str] = field(default_factory=dict)
    """By `Inventory.hosts`' names, so a switch's default host goes by the switch's name."""
    requests: Mapping[str, str] = field(default_factory=dict)
    """By id: requests whose packets are lost in a switch that does not take their rules."""
    instances: Mapping[str, str] = field(default_factory=dict)
    """By id: requests whose own instance of a program has failed, and is being started again."""
