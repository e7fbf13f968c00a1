"""`--config FILE`: a command's options from YAML. Flags and environment variables come first."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tollway.errors import InputError, quoted, unknown

_MAX_BYTES = 2**20
_PATHS = ("FILE", "SCENARIO")


def read_config(path: Path, context: typer.Context) -> dict[str, Any]:
    """By parameter, what would follow its flag on the command line."""
    from tollway.formats.files import naming
    from tollway.formats.yaml_json import is_nothing, parse_tree

    parameters = {
        each.name.removesuffix("_file") if each.required else each.opts[0].lstrip("-"): each
        for each in context.command.params
        if each.name and each.name != "config"
    }
    values: dict[str, Any] = {}
    with naming(path):
        tree = parse_tree(_read(path))
        if not isinstance(tree, dict):
            raise InputError("expected a line `OPTION: VALUE` for each option")
        for key, given in tree.items():
            if not (parameter := parameters.get(key.replace("_", "-"))):
                # A line that lacks the space after its colon has its value in the key.
                raise InputError(unknown("option", key.partition(":")[0], parameters))
            with naming(key):
                if parameter.name in values:
                    raise InputError("is given twice")
                if not is_nothing(given):
                    values[str(parameter.name)] = _checked(parameter, given, path.parent, context)
    return values


def _checked(parameter: Any, given: Any, folder: Path, context: typer.Context) -> Any:
    from tollway.formats.documents import as_truth

    def one(value: Any) -> Any:
        text = _text(value, folder)
        if getattr(parameter, "is_flag", False):
            return as_truth(text)
        is_path = parameter.metavar in _PATHS or parameter.name == "state"
        return str(folder / text) if is_path and "://" not in text else text

    if parameter.multiple:
        value = [one(each) for each in (given if isinstance(given, list) else [given])]
    else:
        value = one(given)
    try:
        parameter.process_value(context, value)
    except typer.BadParameter as error:
        raise InputError(error.message) from None
    return value


def _text(value: Any, folder: Path) -> str:
    """No error quotes the value, which may be a secret."""
    from tollway.formats.files import naming

    if isinstance(value, dict) and list(value) == ["file"] and isinstance(value["file"], str):
        path = folder / value["file"]
        with naming(quoted(value["file"])):
            if len(lines := _read(path).strip().splitlines()) != 1:
                raise InputError("must hold exactly one line")
        return lines[0]
    if isinstance(value, dict | list) or value is None:
        raise InputError("expected one value, or {file: FILE}")
    if not (text := str(value)) or "\0" in text:
        raise InputError("is empty, or is not text")
    return text


def _read(path: Path) -> str:
    from tollway.formats.files import read_limited
    from tollway.formats.text import decode

    if "\0" in str(path):
        raise InputError("is not the name of a file")
    return decode(read_limited(path, _MAX_BYTES), path)


def _take_defaults(context: typer.Context, path: Path | None) -> Path | None:
    if path and not context.resilient_parsing:
        context.default_map = read_config(Path(path), context)
    return path


Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        is_eager=True,
        callback=_take_defaults,
        help="Take the scenario and options from this YAML file. `token: {file: FILE}` reads a "
        "secret from a file of its own.",
    ),
]
