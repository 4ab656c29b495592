"""Channel lists as spreadsheets save them."""

import pytest
from support import sense

from sdr_sense import InputError
from sdr_sense.settings.bands import band_named
from sdr_sense.settings.channel_list import read_channels

CHANNELS = [(433.92e6, 200e3, "Tür"), (868.3e6, 125e3, "meter, hall")]
CLEAN = 'name,center_mhz,width_khz\nTür,433.92,200\n"meter, hall",868.3,125\n'


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    return [
        (channel.center_hz, channel.width_hz, channel.name) for channel in read_channels(str(tmp_path / "list.csv"))
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n") + ",,\r\n",
        "sep=;\nName;Frequency (MHz);Bandwidth [kHz];Remark\nTür;433,92;200;x\nmeter, hall;868,3;125\n",
        "CENTRE\tWIDTH\tLABEL\n433.92 MHz\t200k\tTür\n868300000\t1.25E+05\tmeter, hall\n",
        'name,center,width\n-,MHz,kHz\nTür,433.92,200\n"meter, hall",868.3,125\nTotal,1302.22,325\n',
        '433.92M,200k,Tür\n868.3M,125k,"meter, hall"',
        'Our site,,\n\nstart_khz,stop_khz,name\n433820,434020,Tür\n868237.5,868362.5,"meter, hall"\n',
    ],
)
def test_every_way_to_save_a_list_reads_the_same(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == CHANNELS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists 0 channels"),
        ("name,center,width\na,868.1,125\n", "no unit"),
        ("name,center_mhz\na,433.92\n", "needs columns"),
        ("center_mhz,width_khz\n433.92,200\n868.3,wide\n", "line 3"),
        ('center_mhz,width_khz\n"433,920",200\n', "line 2"),
        ("center_mhz,width_khz\n" + "433.92,200\n" * 4097, "4,096"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_list_names_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_name_may_start_like_a_comment(tmp_path):
    text = "# our site\nname,center,width\n#1,868.1M,125k\n#2,868.3M,125k\n"
    assert [name for _, _, name in read(tmp_path, text)] == ["#1", "#2"]


def test_names_that_are_numbers_are_excluded_by_their_frequencies(tmp_path, caplog):
    (tmp_path / "list.csv").write_text("name,center,width\n1,868.1M,125k\n2,868.3M,125k\n")
    sense("--band", tmp_path / "list.csv", "--set", "band.exclude=1", "--intervals", 1)
    assert "give band.exclude=868.1M." in caplog.text


def test_a_run_senses_a_list_and_refuses_one_without_units(tmp_path):
    (tmp_path / "LIST.CSV").write_text(CLEAN)
    (decision,) = sense("--band", tmp_path / "LIST.CSV", "--intervals", 1)
    assert list(zip(decision.centers_hz, decision.widths_hz, decision.names, strict=True)) == CHANNELS
    (tmp_path / "bare.csv").write_text("center,width\n433.92,0.2\n")
    with pytest.raises(InputError, match="Hz"):
        sense("--band", tmp_path / "bare.csv", "--intervals", 1)


@pytest.mark.parametrize(
    ("name", "count", "first_hz", "last_hz"),
    [
        ("lpd433", 69, 433.075e6, 434.775e6),
        ("pmr446", 16, 446.00625e6, 446.19375e6),
        ("srd-869.525", 2, 869.525e6, 869.525e6),
    ],
)
def test_the_licence_free_plans_end_where_their_sources_say(name, count, first_hz, last_hz):
    channels = band_named(name).channels()
    assert (len(channels), channels[0].center_hz, channels[-1].center_hz) == (count, first_hz, last_hz)
