"""What every experiment shares: its command line, its TOML configuration, and its output."""

import argparse
import dataclasses
import inspect
import tomllib
import typing
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from matplotlib.figure import Figure

Config = TypeVar("Config")

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


class ConfigError(ValueError):
    """A configuration file that does not fit its experiment."""


def _convert(key: str, value: Any, kind: Any) -> Any:
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _build(typing.cast(type, kind), value, f"{key}.")
    if typing.get_origin(kind) is list and isinstance(value, list):
        (entry,) = typing.get_args(kind)
        return [_convert(f"{key}[{index}]", item, entry) for index, item in enumerate(value)]
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind:
        raise ConfigError(
            f"key {key!r} must be of type {typing.cast(type, kind).__name__}, got {value!r}"
        )
    return value


def _build(kind: type[Config], table: dict[str, Any], prefix: str = "") -> Config:
    fields = typing.get_type_hints(kind)
    if unknown := [prefix + key for key in table if key not in fields]:
        raise ConfigError(f"unknown key {unknown[0]!r}; the keys are {', '.join(fields)}")
    parameters = inspect.signature(kind).parameters.values()
    if missing := [x.name for x in parameters if x.default is x.empty and x.name not in table]:
        raise ConfigError(f"missing key {prefix + missing[0]!r}")
    return kind(**{key: _convert(prefix + key, table[key], fields[key]) for key in table})


def load(kind: type[Config], path: Path) -> Config:
    """Read a TOML file into the dataclass `kind`, made of scalars, lists and dataclasses."""
    try:
        return _build(kind, tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError, ConfigError) as error:
        raise ConfigError(f"{path}: {error}") from error


def main(name: str, kind: type[Config], run: Callable[..., Any], **options: dict[str, Any]) -> None:
    """The command line of the experiment `name`, which calls `run(config, output folder)`.

    Each of `options` is a further keyword of `run`, described as for `add_argument`.
    """
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=run.__doc__)
    parser.add_argument("config", nargs="?", type=Path, default=CONFIGS / f"{name}.toml")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    for option, description in options.items():
        parser.add_argument(f"--{option}", **description)
    arguments = parser.parse_args()
    try:
        config = load(kind, arguments.config)
        jax.config.update("jax_enable_x64", True)
        arguments.out.mkdir(parents=True, exist_ok=True)
        run(config, arguments.out, **{option: getattr(arguments, option) for option in options})
    except ConfigError as error:
        parser.error(str(error))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def read_table(text: str) -> list[dict[str, str]]:
    """The rows of a page's one table, as `table` wrote it."""
    lines = [line[1:-1] for line in text.splitlines() if line.startswith("|")]
    cells = [[cell.strip() for cell in line.split("|")] for line in lines]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


def report(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and write it to `path`."""
    text = table(header, rows)
    path.write_text(text, encoding="utf-8")
    print(text)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"wrote {path}")
