"""Reading and checking settings. Layers of plain tables are merged, later ones winning, and then typed."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.settings.band_layers import still_valid
from sdr_sense.settings.bands import band_named
from sdr_sense.settings.schema import SETTINGS_VERSION, Settings
from sdr_sense.settings.toml import MAX_KEY_PARTS, MAX_WORD, parse_toml
from sdr_sense.settings.values import as_list, as_meant, options_of, takes

Table = dict[str, Any]
_S = TypeVar("_S", bound=msgspec.Struct)

MAX_FILE_BYTES = 2**20
_PLAIN_WORDS = {"`float`": "a number", "`int`": "a whole number", "`str`": "text", "`bool`": "true or false"}
_PLAIN_WORDS |= {"`array`": "a list", "`object`": "a table", " | null": ""}


def read_toml(path: Path, version: int = SETTINGS_VERSION) -> Table:
    """Parse a TOML file, refusing one whose ``version`` is newer than ours."""
    text = read_text(path, MAX_FILE_BYTES)
    try:
        table = parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    stated = next((value for key, value in table.items() if key.lower() == "version"), version)
    if isinstance(stated, int) and stated > version:
        raise InputError(f"{path} has version {stated}, and this release reads up to {version}; upgrade sdr-sense")
    return table


def assignment(text: str) -> Table:
    """The table that ``section.key=value`` stands for."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set takes section.key=value, not {text!r:.80}")
    if name.count(".") >= MAX_KEY_PARTS:
        raise InputError(f"--set takes a key of at most {MAX_KEY_PARTS} parts")
    return nest(name.strip(), _Typed(value.strip()))


def nest(name: str, value: object) -> Table:
    """The table that sets one dotted name."""
    head, dot, rest = name.partition(".")
    return {head: nest(rest, value) if dot else value}


def load_settings(layers: Iterable[Mapping[str, Any]]) -> Settings:
    """Merge layers into checked settings. A named band's defaults lie under them all."""
    layers = list(layers)
    settings = load(Settings, layers)
    if settings.band.plan is not None:
        band = band_named(settings.band.plan)
        settings = load(Settings, [band.defaults, {} if settings.sensing.need is None else band.with_need, *layers])
    if settings.version > SETTINGS_VERSION:
        raise InputError(
            f"the settings have version {settings.version}, and this release reads up to {SETTINGS_VERSION}"
        )
    return settings


def load(kind: type[_S], layers: Iterable[Mapping[str, Any]]) -> _S:
    """Merge layers into a checked struct. Keys and choices may be in any letter case, and values may carry units."""
    try:
        return msgspec.convert(merge_layers(kind, layers), kind)
    except msgspec.ValidationError as error:
        reason, _, place = str(error).partition(" - at `$.")
        for jargon, plain in reversed(_PLAIN_WORDS.items()):
            reason = reason.replace(jargon, plain)
        raise InputError(f"{place.rstrip('`') or 'settings'}: {reason[0].lower()}{reason[1:]}") from None


def merge_layers(kind: type[msgspec.Struct], layers: Iterable[Mapping[str, Any]]) -> Table:
    """One table with what the layers give, in the types and units of a struct. Ranges are not yet checked."""
    schema = inspect.type_info(kind)
    merged: Table = {}
    for layer in layers:
        cleaned = _clean(layer, schema, "", schema)
        if isinstance(cleaned.get("band"), dict) and isinstance(merged.get("band", {}), dict):
            merged["band"] = still_valid(merged.get("band", {}), cleaned["band"])
        merged = _merge(merged, cleaned)
    return merged


class _Typed(str):
    """Text from the command line: read as TOML unless the setting takes text."""


def _merge(under: Table, over: Table) -> Table:
    merged = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(under.get(key), dict)
        merged[key] = _merge(under[key], value) if both_tables else value
    return merged


def _clean(value: object, schema: inspect.Type, name: str, root: inspect.Type) -> Any:
    options = options_of(schema)
    if isinstance(value, _Typed):
        value = _untype(value, options)
    value = as_list(_plain(value, name), options, name)
    for option in options:
        if isinstance(value, Mapping) and isinstance(option, inspect.StructType):
            return _clean_table(value, option, name, root)
        if isinstance(value, list | tuple) and isinstance(option, inspect.VarTupleType):
            return [_clean(item, option.item_type, name, root) for item in value]
        if isinstance(value, list | tuple) and isinstance(option, inspect.TupleType):
            return [_clean(item, option.item_types[0], name, root) for item in value]
    return as_meant(value, options, name)


def _plain(value: object, name: str) -> object:
    """A program may give paths, and NumPy's numbers and arrays."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, int) and abs(value) >= 2**64:
        raise InputError(f"{name} is too large a number")
    if isinstance(value, str) and not _is_text(value):
        raise InputError(f"{name} holds a character that is not text")
    return value


def _is_text(value: str) -> bool:
    """A NUL ends a path or an address early, and half a surrogate pair cannot go into a message."""
    return not re.search("[\0\ud800-\udfff]", value)


def _untype(text: str, options: tuple[inspect.Type, ...]) -> object:
    try:
        value = parse_toml(f"value = {text}")["value"]
    except ValueError:
        return str(text)
    stays_text = takes(options, inspect.StrType) or text.lower() == "inf"
    return str(text) if stays_text and not isinstance(value, str) else value


def _clean_table(table: Mapping[str, Any], schema: inspect.StructType, prefix: str, root: inspect.Type) -> Table:
    fields = {field.name: field.type for field in schema.fields}
    cleaned: Table = {}
    for written, value in table.items():
        key = str(written)[:MAX_WORD].strip().lower().replace("-", "_")
        name = f"{prefix}.{key}" if prefix else key
        if key not in fields:
            raise InputError(f"unknown setting {name!r}; {_suggestion(name, fields, root)}")
        if key in cleaned:
            raise InputError(f"{name} is given twice")
        cleaned[key] = _clean(value, fields[key], name, root)
    return cleaned


def setting_names(schema: inspect.Type, prefix: str = "") -> Iterator[str]:
    """The dotted name of every table and key."""
    for option in options_of(schema):
        if isinstance(option, inspect.VarTupleType):
            yield from setting_names(option.item_type, prefix)
        elif isinstance(option, inspect.StructType):
            for field in option.fields:
                yield prefix + field.name
                yield from setting_names(field.type, f"{prefix}{field.name}.")


def _suggestion(name: str, siblings: Iterable[str], root: inspect.Type) -> str:
    def likeness(known: str) -> float:
        key, stem = name.rpartition(".")[2], known.rpartition(".")[2]
        spellings = (stem, re.sub(r"_(hz|s|db|dbfs|dbm)$", "", stem))
        same_table = known.rpartition(".")[0] == name.rpartition(".")[0]
        return max(difflib.SequenceMatcher(None, key, word).ratio() for word in spellings) + 0.05 * same_table

    best = max(setting_names(root), key=likeness)
    return f"did you mean {best!r}?" if likeness(best) > 0.7 else f"choose from {', '.join(siblings)}"
