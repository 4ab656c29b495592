"""Single values as people type them. What has one meaning is accepted, and what has two is questioned."""

import re

from msgspec import inspect

from sdr_sense.errors import InputError
from sdr_sense.settings.schema import MAX_CHANNELS
from sdr_sense.settings.units import has_unit, parse_quantity

Options = tuple[inspect.Type, ...]
"""The types that a setting may have."""

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_LEFT_OPEN = {"auto", "automatic", "default"}
_NO_LIMIT = {"never", "none", "off", "forever", "inf"}
_UNLIMITED_IF_OPEN = {
    "noise.relearn_s",
    "sensing.max_miss",
    "run.intervals",
    "run.duration_s",
    "sensing.narrowest_signal_hz",
}
_RANGE = re.compile(r"(\d{1,4})\s*(?:-|\.\.)\s*(\d{1,4})")
_MOST_ITEMS = 4 * MAX_CHANNELS


def options_of(schema: inspect.Type) -> Options:
    return schema.types if isinstance(schema, inspect.UnionType) else (schema,)


def takes(options: Options, *kinds: type[inspect.Type]) -> bool:
    return any(isinstance(option, kinds) for option in options)


def bare_word(text: str) -> str:
    """Without letter case and punctuation, so that DVB_T is dvb-t."""
    return re.sub(r"[\s._-]", "", text.lower())


def as_meant(value: object, options: Options, name: str) -> object:
    """The value in a type that the setting takes, or unchanged if it has no such meaning."""
    if isinstance(value, str):
        return _from_text(value, options, name)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if takes(options, inspect.IntType) and isinstance(value, float) and value.is_integer():
        return int(value)
    if takes(options, inspect.StrType) and not (takes(options, inspect.IntType) and isinstance(value, int)):
        return str(value)
    return _TRUTHS.get(str(value), value) if takes(options, inspect.BoolType) else value


def as_list(value: object, options: Options, name: str) -> object:
    """The items of ``3,4``, ``3-5`` or a lone value, if the setting wants a list. Otherwise the value itself."""
    listed = next((o for o in options if isinstance(o, inspect.VarTupleType | inspect.TupleType)), None)
    if listed is None or takes(options, inspect.StrType) or not isinstance(value, str | int | float):
        return value
    if isinstance(listed, inspect.TupleType):
        ends = _split(value, (), name) if isinstance(value, str) else [value]
        return ends * len(listed.item_types) if len(ends) == 1 else ends
    items = _split(value, options_of(listed.item_type), name) if isinstance(value, str) else [value]
    if not takes(options, inspect.FloatType):
        return items
    if match := re.fullmatch(r"(\d+),(\d+)", str(value)):
        raise InputError(f"{name} is {value}; did you mean {match[1]}.{match[2]} or [{match[1]}, {match[2]}]?")
    return items if len(items) > 1 else value


def _split(text: str, item_options: Options, name: str) -> list[str | int | float]:
    text = text.strip().removeprefix("[").removesuffix("]").strip()
    if text.lower() in ("", "none"):
        return []
    items: list[str | int | float] = []
    only_numbers = re.fullmatch(r"[\d\s]+", text)
    for part in text.split() if only_numbers else re.split("[,;]", text):
        ends = _RANGE.fullmatch(part.strip()) if takes(item_options, inspect.IntType) else None
        if ends is not None and int(ends[1]) <= int(ends[2]):
            items += range(int(ends[1]), int(ends[2]) + 1)
        elif part.strip():
            items.append(part.strip())
        if len(items) > _MOST_ITEMS:
            raise InputError(f"{name} lists more than the limit of {_MOST_ITEMS:,} values")
    return items


def _from_text(text: str, options: Options, name: str) -> object:
    word = text.strip().lower()
    if takes(options, inspect.StrType):
        is_index = takes(options, inspect.IntType) and re.fullmatch(r"-?[0-9]{1,9}", word)
        return int(word) if is_index else text
    if takes(options, inspect.NoneType) and (word in _LEFT_OPEN or (word in _NO_LIMIT and name in _UNLIMITED_IF_OPEN)):
        return None
    for option in options:
        if isinstance(option, inspect.LiteralType):
            return _choice(text, [str(choice) for choice in option.values], name)
    if takes(options, inspect.BoolType):
        return _TRUTHS.get(word, text)
    if takes(options, inspect.IntType) and re.fullmatch(r"[0-9]{1,19}", word):  # a float would round a long seed
        return int(word)
    if takes(options, inspect.FloatType, inspect.IntType) or has_unit(name):
        return as_meant(parse_quantity(name, text), options, name)
    return text


def _choice(text: str, choices: list[str], name: str) -> str:
    for choice in choices:
        if bare_word(choice) == bare_word(text):
            return choice
    raise InputError(f"{name} cannot be {text!r:.80}; choose from {', '.join(choices)}")
