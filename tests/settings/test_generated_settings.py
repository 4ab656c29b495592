"""Whatever is typed, the settings either load or are refused with a cause."""

import json
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import inspect
from support import JSON_VALUES

from sdr_sense import InputError
from sdr_sense.settings.reading import assignment, load_settings, nest, read_toml, setting_names
from sdr_sense.settings.schema import Settings
from sdr_sense.settings.toml import parse_toml

NAMES = st.sampled_from(sorted(setting_names(inspect.type_info(Settings))))
PIECES = st.sampled_from([*"0123456789.eE-+_ ,[]{}=\"'#\n\\", "inf", "nan", "0x", "MHz", "ms", "dB", "true", "9" * 400])
TYPED = st.text() | st.lists(PIECES, max_size=12).map("".join)


def assert_loads_or_is_refused(layer):
    with suppress(InputError):
        settings = load_settings([layer()])
        assert load_settings([msgspec.json.decode(msgspec.json.encode(settings))]) == settings


@given(NAMES, TYPED)
def test_any_assignment(name, text):
    assert_loads_or_is_refused(lambda: assignment(f"{name}={text}"))


@given(NAMES | st.text(), JSON_VALUES)
def test_any_table(name, value):
    assert_loads_or_is_refused(lambda: nest(name, value))


@given(st.binary() | st.lists(st.builds("{} = {}\n".format, NAMES, TYPED)).map(lambda lines: "".join(lines).encode()))
def test_any_file(scratch, content):
    (scratch / "a.toml").write_bytes(content)
    assert_loads_or_is_refused(lambda: read_toml(scratch / "a.toml"))


@given(st.integers(1, 10**6), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]), st.booleans())
def test_a_value_reads_the_same_however_it_is_saved(scratch, kilohertz, encoding, shout):
    text = f'[band]\r\ncenter_hz = "{kilohertz} kHz"\r\n'
    (scratch / "a.toml").write_bytes((text.upper() if shout else text).encode(encoding))
    assert load_settings([read_toml(scratch / "a.toml")]).band.center_hz == kilohertz * 1e3


@given(st.text(st.sampled_from("a.\"'#\\\n="), max_size=80))
def test_dots_in_text_and_comments_are_no_key(text):
    assert parse_toml(f"a = {json.dumps(text)} # {'.' * 50}\nb = '''{'.' * 50}\n'''")["a"] == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a." * 100_000 + "a = 1", "16 parts"),
        ("[" + '"a =" . ' * 100_000 + "a]", "16 parts"),
        ("a = {" + "'#'." * 100_000 + "a = 1}", "16 parts"),
        ("run.seed = " + "9" * 5000, "200 characters"),
        ("version = 0x" + "f" * 5000, "200 characters"),
        ("run.seed = " + "9" * 100, "too large"),
        ('band.center_hz = "' + "9" * 500_000 + ' a b"', "must be a frequency"),
        ('"' + "a" * 500_000 + '" = 1', "unknown setting"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ('run.record = "a\\u0000"', "not text"),
    ],
    ids=lambda text: text[:16],
)
def test_hostile_sizes_are_refused_with_a_short_message(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        load_settings([read_toml(tmp_path / "a.toml")])
    assert len(str(refusal.value)) < 600


@pytest.mark.parametrize("text", ["a." * 50_000 + "a=1", "run.seed=" + "9" * 5000], ids=["key", "number"])
def test_hostile_assignments_are_refused(text):
    with pytest.raises(InputError):
        load_settings([assignment(text)])
