import math
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from recording_support import DATA, LAYOUT, flat, needs_recordings, read, saved

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.source import read_recording
from kviff_ros.io.tables.cells import Ambiguous, Unreadable, read_number
from kviff_ros.io.tables.rows import read_numbers, read_times
from kviff_ros.io.tables.times import read_time
from kviff_ros.parameters.parameters import Parameters

BLE = DATA / "ble"
A, B = "1700000000.25", "1700000001.5"
ROWS = f"{A},007,-70.5\n{A},Küche,1234.5\n{B},007,3\n{B},door,0.125\n"
CLEAN = "time,sensor,value\n" + ROWS
WIDE = f"time,007,Küche,door\n{A},-70.5,1234.5,\n{B},3,,0.125\n"
EXPECTED = [(float(A), "007", -70.5), (float(A), "Küche", 1234.5), (float(B), "007", 3.0), (float(B), "door", 0.125)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def timed(first, second, heading="time"):
    return CLEAN.replace(A, first).replace(B, second).replace("time", heading)


def rearranged(change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


SAVED_AS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{encoding: CLEAN.encode(encoding) for encoding in ("cp1252", "cp850", "mac_roman", "gbk")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "grouped thousands, German": GERMAN.replace("1234", "1.234"),
    "grouped thousands, English": CLEAN.replace("1234.5", '"1,234.5"'),
    "a separator line": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "# " + CLEAN.replace(",", "   "),
    "spaces and capitals": CLEAN.replace("time,sensor,value", " Time (s), Sensor ID ,RSSI [dBm]").replace(",", " , "),
    "all quoted": rearranged(lambda cells: [f'"{cell}"' for cell in cells]),
    "columns reversed": rearranged(lambda cells: cells[::-1]),
    "extra columns": rearranged(lambda cells: ["", *cells, '"a note,\nof two lines"' if cells[2] == "3" else "note"]),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "a title": 'Time, sensor and "value\ntime sensor value log\ntime,2023-11-14\n\n' + CLEAN,
    "units, comments and a footer": "time,sensor,value\ns,,dBm\n# moved, again\n" + ROWS + "Exported on 14 November\n",
    "a repeated header": CLEAN.replace(f"{B},007", f"\ufefftime,sensor,value\n{B},007"),
    "sorted with its header": "\n".join(sorted(CLEAN.splitlines())),
    "zeros after a power cut": CLEAN + "\0" * 100,
    "a typographic minus": CLEAN.replace("-", "−"),
    "ids kept from a spreadsheet": CLEAN.replace("007", '"=""007"""'),
    "ISO dates": timed("2023-11-14T22:13:20.25", "2023-11-14 22:13:21.500000000Z"),
    "ISO dates with zones": timed("2023-11-15T00:13:20.25+02:00", "20231114T164321.5-0530"),
    "day first": timed("14/11/2023 22:13:20.25", "14.11.2023 22:13:21.5"),
    "month first": timed("11/14/2023 10:13:20.25 PM", "14-Nov-2023 22:13:21.5"),
    "date and time apart": timed("2023-11-14,22:13:20.25", "2023-11-14,22:13:21.5", "Date,Time"),
    "milliseconds": timed("1700000000250", "1700000001500.0"),
    "microseconds": timed("1700000000250000", "1.7000000015e15"),
    "nanoseconds": timed("1700000000250000000", "1700000001500000000"),
    "a spreadsheet's days": timed("45244.9259288194", "45244.9259432870", "time:excel"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_reads_the_same_however_the_file_was_saved(tmp_path, way):
    assert read(saved(tmp_path, SAVED_AS[way])) == (EXPECTED, {})


@pytest.mark.parametrize("way", SAVED_AS)
def test_reading_by_columns_gives_the_same_as_row_by_row(tmp_path, monkeypatch, way):
    for name, value in {"rows._FEW": 1, "dialect._CHUNK": 30}.items():
        monkeypatch.setattr(f"kviff_ros.io.tables.{name}", value)
    assert read(saved(tmp_path, SAVED_AS[way])) == (EXPECTED, {})


CELLS = st.text("0123456789", min_size=1, max_size=19) | st.text("0179.,-+eE_ ", max_size=7)
DATE_PARTS = [
    ["1969-02-01 1", "2024-02-01T13"],
    [":05:00", ":05:60", ":05"],
    ["", ".1", ",123456789"],
    ["", "Z", " PM", "+02:00"],
]
CELLS |= st.tuples(*map(st.sampled_from, DATE_PARTS)).map("".join)
CELLS |= st.sampled_from(["1.70000E+12", "1700000000250", "1700000000250000001", "20240201130500", "1e999", "n/a"])


@settings(derandomize=True, database=None, deadline=None, max_examples=250)
@given(
    st.lists(CELLS, min_size=1, max_size=3),
    st.sampled_from(["", "s", "ms", "ns", "excel"]),
    st.sampled_from(["", "point", "comma"]),
)
def test_a_column_means_exactly_what_its_cells_do(cells, form, mark):
    def outcome(read):
        try:
            return np.array(read()).tolist()
        except (Unreadable, Ambiguous):
            return None

    np.testing.assert_equal(
        outcome(lambda: read_numbers(cells, mark)), outcome(lambda: [read_number(c, mark) for c in cells])
    )
    assert outcome(lambda: read_times(cells, form, mark)) == outcome(lambda: [read_time(c, form, mark) for c in cells])


def test_damage_in_a_long_file_costs_only_its_own_rows(tmp_path):
    lines = [f"{time},door,{time}.5" for time in range(9000)]
    lines[5000:5000] = ["4999.5,door,loud", "# a note,door,1", "time,sensor,value"]
    faults = Faults()
    frames = list(read_recording(saved(tmp_path, "\n".join(["time,sensor,value", *lines])), LAYOUT, faults))
    assert flat(frames) == [(time, "door", time + 0.5) for time in range(9000)]
    assert faults.counts == {"unreadable row": 1} and "line 5002" in faults.messages["unreadable row"]


@pytest.mark.parametrize("text", ["time,sensor,value\n1,B8:27:EB:45:21:B4,2\n", "time,B8-27-EB-45-21-B4\n1,2\n"])
def test_an_address_finds_its_sensor_however_it_is_spelled(tmp_path, text):
    layout = LAYOUT.updated({"sensors.ids": ["a", "b", "b827eb4521b4"]})
    assert read(saved(tmp_path, text), layout) == ([(1, "b827eb4521b4", 2)], {})


def test_delays_are_taken_off_before_the_rows_are_sorted(tmp_path):
    late = CLEAN.replace(f"{A},Küche", "1700003600.35,Küche").replace(f"{B},door", "1699999981.5,door")
    assert read(saved(tmp_path, late), LAYOUT.updated({"sensors.delay": [0, 3600.1, -20]})) == (EXPECTED, {})


@pytest.mark.parametrize(
    "text", [WIDE, WIDE.upper(), WIDE.replace("door", "door (dBm)"), WIDE.replace(",", ";").replace(".", ",")]
)
def test_a_wide_file_gives_the_same_as_a_long_one(tmp_path, text):
    assert read(saved(tmp_path, text)) == (EXPECTED, {"empty cell": 2})


def test_a_wide_file_may_have_other_columns_and_sensors_named_like_columns(tmp_path):
    layout = LAYOUT.updated({"sensors.ids": ["x", "y", "value"]})
    path = saved(tmp_path, "row,time,value,x,y,note\n1,0.5,3,1,2,hello\n")
    assert read(path, layout) == ([(0.5, "x", 1), (0.5, "y", 2), (0.5, "value", 3)], {"unused column": 2})


@pytest.mark.parametrize("text", [ROWS, "A title\n" + ROWS, "a,b,c\n" + ROWS, GERMAN.partition("\n")[2]])
def test_columns_stand_in_for_a_header(tmp_path, text):
    assert read(saved(tmp_path, text), columns="time,sensor,value") == (EXPECTED, {})


@pytest.mark.parametrize(
    ("text", "cause", "columns", "reading"),
    [
        ("time,sensor,value\n01/02/2024 00:00,door,1\n", "time:dmy or time:mdy", "time:mdy", (1704153600.0, 1)),
        ("time,sensor,value\n01/02/2024 00:00,door,1\n", "line 2", "time:dmy", (1706745600.0, 1)),
        ("time,sensor,value\n45000.5,door,1\n45000.500011574,door,1\n", "time:excel", "time:s", (45000.5, 1)),
        ("time\tsensor\tvalue\n1\tdoor\t1,234\n", "value:comma or value:point", "time,sensor,value:comma", (1, 1.234)),
        ("time\tsensor\tvalue\n1\tdoor\t1,234\n", "line 2", "time,sensor,value:point", (1, 1234)),
        ("1500,door,2\n", "no header", "time:ms", (1.5, 2)),
        ("time (min),sensor,value\n2,door,1\n", "no column 'time'", "time", (2, 1)),
        ("time,sensor,rssi,amplitude\n1,door,2,3\n", "2 columns that could be 'value'", "time,sensor,_,value", (1, 3)),
        ("time,sensor,level\n1,door,2\n", "no column 'value'", "time", (1, 2)),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, text, cause, columns, reading):
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match=f"{cause}.*--columns"):
        read(path)
    time, _, value = read(path, columns=columns if "," in columns else columns + ",sensor,value")[0][0]
    assert (time, value) == reading


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["1.234", "2.500"], [1.234, 2.5]), (["1.234", "2,5"], [1234, 2.5]), (["1,234", "2,500"], [1.234, 2.5])],
)
def test_the_other_cells_settle_what_a_mark_before_three_digits_means(tmp_path, cells, values):
    text = "time;sensor;value\n" + "".join(f"{time};door;{cell}\n" for time, cell in enumerate(cells, 1))
    assert [value for _, _, value in read(saved(tmp_path, text))[0]] == values


def test_cells_without_a_finite_value_reach_the_tracker_which_counts_them(tmp_path):
    text = "time,sensor,value\n1,door,\n2,door,NaN\n3,door,n/a\n4,door,-inf\n5,door,1e256\n"
    np.testing.assert_equal([row[2] for row in read(saved(tmp_path, text))[0]], [math.nan] * 3 + [-math.inf, 1e256])


@pytest.mark.parametrize("row", ["soon,door,1", "nan,door,1", f"{B},door,1_0", f"{B},door,1,5", f"{B},,1", "17000"])
def test_a_damaged_row_is_left_out_and_its_line_named(tmp_path, row):
    faults = Faults()
    frames = list(read_recording(saved(tmp_path, CLEAN + row), LAYOUT, faults))
    assert (sum(len(frame.values) for frame in frames), faults.counts) == (4, {"unreadable row": 1})
    assert "file.csv, line 6" in faults.messages["unreadable row"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,sensor,value\n", "holds no readings"),
        (CLEAN.replace(".", ","), "line 2: the row has 5 cells, not 3"),
        (timed("1.70000E+12", "1.70000E+12"), "line 2: .* lost its digits"),
        (timed("22:13:20", "22:13:21"), "line 2: .* neither seconds nor a date"),
        (CLEAN.replace("Küche", '"Küche'), "line 3: a quote opens here"),
        (
            WIDE + "time,door,007,Küche\n1700000002,1,2,3\n",
            "line 4: the header comes again with its columns in another",
        ),
        ("time,a,b\n1,2,3\n", "nor one named after a sensor such as '007'"),
        ("time,door,door\n1,2,3\n", "two columns for the sensor 'door'"),
        ("time,sensor,value,x\n1,door,2,3\n", "no column 'y'"),
        (b"PK\x03\x04rest", "a workbook"),
    ],
)
def test_a_file_that_cannot_be_read_says_where_and_why(tmp_path, content, message):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        read(saved(tmp_path, content))


def test_positions_come_with_their_readings(tmp_path):
    path = saved(tmp_path, "time,sensor,value,x,y\n1,bus,5,10,20\n1,mast,6,0,0\n2,bus,7,11,20\n2,mast,8,,\n")
    frames = list(read_recording(path, Parameters(), Faults()))
    np.testing.assert_equal(frames[1].positions, [[11, 20, np.nan], [np.nan] * 3])


@needs_recordings
@pytest.mark.parametrize("third", ["target", "_"])
def test_the_published_bluetooth_walk_is_both_readings_and_truth(third):
    parameters, walk = load_parameters(None, {"sensors.file": str(BLE / "sensors.csv")}), BLE / "straight_02"
    columns = f"time,sensor,{third},value,x,y,z"
    assert read(walk / "as_published.mbd", parameters, columns)[0] == read(walk / "readings.csv", parameters)[0]
    assert next(read_recording(walk / "as_published.mbd", parameters, Faults(), columns)).positions is None
    (published,), (rounded,) = (
        read_truth(walk / "as_published.mbd", columns).values(),
        read_truth(walk / "truth.csv").values(),
    )
    np.testing.assert_allclose(published.positions, rounded.positions, atol=5.01e-4, rtol=0)


def run_rows(times):
    return [f"{time},{sensor},{time * 3 + rank}" for time in times for rank, sensor in enumerate(LAYOUT["sensors.ids"])]


def read_rows(folder, rows):
    return read(saved(folder, "\n".join(["time,sensor,value", *rows])))


@pytest.mark.parametrize(
    "disorder",
    [
        lambda rows: random.Random(0).sample(rows, len(rows)),
        lambda rows: rows[::-1],
        lambda rows: rows[0::3] + rows[1::3] + rows[2::3],
        lambda rows: rows[150:] + rows[:150],
        lambda rows: rows[:90] + rows[150:] + rows[90:150],
    ],
    ids=["shuffled", "newest first", "sensor after sensor", "halves swapped", "a block came late"],
)
def test_rows_out_of_order_give_the_sorted_file(tmp_path, disorder):
    expected = [(t, sensor, t * 3 + rank) for t in range(100) for rank, sensor in enumerate(["007", "Küche", "door"])]
    assert read_rows(tmp_path, disorder(run_rows(range(100)))) == (expected, {})


def test_a_recording_that_starts_again_stays_two_runs(tmp_path):
    readings, _ = read_rows(tmp_path, run_rows([*range(1, 40), *range(1, 25)]))
    assert [time for time, _, _ in readings[::3]] == [*range(1, 40), *range(1, 25)]


@pytest.mark.parametrize("stray", [1_900_000_000, 0, 1_500_000_000])
def test_one_stamp_years_from_the_others_is_left_out_and_counted(tmp_path, stray):
    rows = run_rows(range(1_700_000_000, 1_700_000_040))
    good, _ = read_rows(tmp_path, rows)
    assert read_rows(tmp_path, [*rows[:60], f"{stray},door,1", *rows[60:]]) == (good, {"stray stamp": 1})


PIECES = ["time", "sensor", "value", "x", "y", "id", "target", "door", "date", "1", "-2.5", "1,234", "1e999", "inf"]
PIECES += [
    "2024-02-30",
    "1/2/24 3:04",
    "1700000000000",
    "²",
    "٣",
    ":comma",
    *',,,;\t \n\n"\r\0#',
    "1e-9999999999999999999",
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
HEADERS = st.sampled_from(
    ["", "time,sensor,value\n", "time;door\n", "time:ns,sensor,value,x,y\n", "id,x,y\n", "time,x,y\n"]
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck))
@given(
    st.binary(max_size=200) | st.tuples(HEADERS, SOUP).map(lambda parts: "".join(parts).encode()),
    st.none() | st.just("time,sensor,value") | SOUP,
)
def test_any_bytes_give_a_result_or_a_clean_error(tmp_path, content, columns):
    path = saved(tmp_path, content)
    for numbers in (
        lambda: [row[0] for row in read(path, LAYOUT, columns)[0]],
        lambda: [row[0] for row in read(path, Parameters(), columns)[0]],
        lambda: read_sensors(path)["sensors.x"],
        lambda: [x for walk in read_truth(path, columns, Faults()).values() for x in walk.positions.ravel()],
    ):
        try:
            assert np.isfinite(numbers()).all()
        except InputError as error:
            assert "file.csv" in str(error)
