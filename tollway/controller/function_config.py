"""The settings that a request may give each of its functions, and checking them.

The built-in kinds' models are here so that a controller can check them without a testbed.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from tollway.controller.functions import aliased_hosts
from tollway.errors import InputError, quoted, unknown
from tollway.plugins import look_up
from tollway.topology.families import family_of
from tollway.topology.identifiers import HostAddress, PortOrRange, Prefix
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import CONFIG_FILE, Function
from tollway.validation import validated

MAX_PORTS = 1000
MAX_RULES = 100
MAX_BACKENDS = 32
MAX_PATTERNS = 50
MAX_PATTERN_BYTES = 64
MAX_FILE_BYTES = 65_536


class FunctionConfig(BaseModel):
    """The base of a kind's `Config`: a pydantic model that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _pattern(text: str) -> str:
    if len(text.encode()) > MAX_PATTERN_BYTES:
        raise ValueError(f"should have at most {MAX_PATTERN_BYTES} bytes in UTF-8")
    return text


Ports = Annotated[tuple[PortOrRange, ...], Field(max_length=MAX_PORTS)]
Action = Literal["allow", "deny"]


class FirewallRule(FunctionConfig):
    """Applies to the forward packets that match all of its fields."""

    action: Action
    protocol: Literal["any", "tcp", "udp", "icmp"] = "any"
    ports: Annotated[Ports, Field(min_length=1)] | None = None
    source: Prefix | None = None
    destination: Prefix | None = None

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.ports and self.protocol == "icmp":
            raise ValueError("ICMP has no ports")
        if len({family_of(each) for each in (self.source, self.destination) if each}) > 1:
            raise ValueError("source and destination are of different address families")
        return self


class FirewallConfig(FunctionConfig):
    """The first that matches decides: the rules, the two lists, the built-in ports, the default."""

    rules: Annotated[tuple[FirewallRule, ...], Field(max_length=MAX_RULES)] = ()
    deny_ports: Ports = ()
    allow_ports: Ports = ()
    default: Action = "allow"


class Backend(FunctionConfig):
    address: HostAddress
    weight: Annotated[int, Field(ge=0, le=1000, strict=True)] = 1

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, data: object) -> object:
        return {"address": data} if isinstance(data, str) else data


class LoadBalancerConfig(FunctionConfig):
    backends: Annotated[tuple[Backend, ...], Field(max_length=MAX_BACKENDS)] = ()

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.backends and not any(backend.weight for backend in self.backends):
            raise ValueError("backends: at least one needs a weight above 0")
        return self


class IdsConfig(FunctionConfig):
    patterns: Annotated[
        tuple[Annotated[str, Field(min_length=1), AfterValidator(_pattern)], ...],
        Field(max_length=MAX_PATTERNS),
    ] = ("GET /../", "GET /etc/passwd", "GET /.env")
    """What raises an alert at the start of a payload."""


class ProgramConfig(FunctionConfig):
    """Whatever the request says. The program reads it as a file, and checks it itself."""

    model_config = ConfigDict(extra="allow")

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if len(json.dumps(self.model_extra, allow_nan=False)) > MAX_FILE_BYTES:
            raise ValueError(f"should have at most {MAX_FILE_BYTES:,} bytes as JSON")
        return self


_BUILT_IN: dict[str, type[FunctionConfig]] = {
    "firewall": FirewallConfig,
    "load-balancer": LoadBalancerConfig,
    "ids": IdsConfig,
}


def check_config(
    inventory: Inventory, chain: Sequence[str], destination: str, config: Mapping[str, Any]
) -> dict[str, Any]:
    """A request's `config` in its one spelling, or an `InputError` that names the wrong field."""
    functions = {function.name: function for function in inventory.scenario.functions}
    checked = {}
    for name, values in config.items():
        if name not in chain or name not in functions:
            raise InputError(f"config: {unknown('function of this chain', name, chain)}")
        place = f"config.{name}"
        if values == {}:
            continue
        settings = _validated(_model(inventory, functions[name], place), values, place)
        checked[name] = settings.model_dump(mode="json", exclude_unset=True, by_alias=True)
        if isinstance(settings, LoadBalancerConfig):
            _check_backends(inventory, destination, settings.backends, place)
            checked[name]["backends"] = [backend.model_dump() for backend in settings.backends]
    return checked


def _model(inventory: Inventory, function: Function, place: str) -> type[BaseModel]:
    modes = {each.mode for each in inventory.attachments.values() if each.function == function.name}
    if modes - {"agent"}:
        raise InputError(
            f"{place}: a function with `attach` is set up by its owner, not by Tollway"
        )
    if program := function.program:
        if program.per_instance and any(CONFIG_FILE in each for each in program.command):
            return ProgramConfig
        raise InputError(
            f"{place}: this program has no settings; only one with `per_instance`, and with "
            f"{CONFIG_FILE} in its command, takes any"
        )
    kind = function.effective_kind
    model: type[BaseModel] | None = _BUILT_IN.get(kind)
    if ":" in kind:
        try:
            model = getattr(look_up("kind", kind, {}), "Config", None)
        except InputError as error:
            raise InputError(f"{place}: the controller cannot load the {error}") from error
    if model is None or not model.model_fields:
        raise InputError(f"{place}: a function of the kind {quoted(kind)} has no settings")
    return model


def _validated(model: type[BaseModel], values: object, place: str) -> BaseModel:
    try:
        return validated(model, values, place)
    except InputError as error:
        # Join the field to its function: `config.firewall.default: ...`.
        cause = str(error).removeprefix(f"{place}: ")
        has_field = re.match(r"[\w.\[\]]+: ", cause)
        raise InputError(f"{place}.{cause}" if has_field else str(error)) from None


def _check_backends(
    inventory: Inventory, destination: str, backends: Sequence[Backend], place: str
) -> None:
    host = inventory.host(destination)
    for index, backend in enumerate(backends):
        if not host.holds(backend.address):
            first, _, *rest = backend.address.split(".")
            if ".".join([first, "0", *rest]) != host.ip or host.name not in aliased_hosts(
                inventory
            ):
                raise InputError(
                    f"{place}.backends[{index}].address: {backend.address} is not an address of "
                    f"{quoted(host.name)} or of a prefix behind it"
                )
