import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import dbc_reduced as dbc
from dbc_reduced.fem.clock import at_time, value_without_mesh
from dbc_reduced.io.expressions import parse_expression

# Eight readings, half an hour apart, over the midnight from 3 to 4 May.
MOMENTS = [datetime(2023, 5, 3, 22, 30) + timedelta(minutes=30 * k) for k in range(8)]
TIMES = [1800.0 * k for k in range(8)]
VALUES = [21.5, 22.125, 23.0, 22.75, -1.25, 20.375, 19.5, 18.625]

pytestmark = pytest.mark.filterwarnings("error")


def rows(pattern, mark="."):
    """The pattern may hold the moment d, its hour h, the time t, the values v and w, and a count n."""
    return "".join(
        pattern.format(
            d=d, t=t, v=f"{v:g}".replace(".", mark), w=f"{v + 30:g}".replace(".", mark), n=n, h=f"{d:%H}"
        )
        + "\n"
        for n, (d, t, v) in enumerate(zip(MOMENTS, TIMES, VALUES, strict=True), 1)
    )


def column(times, header="time"):
    return f"{header};A\n" + "".join(f"{time};{20 + k}.5\n" for k, time in enumerate(times))


def with_cell(cell, line=3):
    lines = CLEAN.splitlines()
    time, _, other = lines[line].split(",")
    lines[line] = f"{time},{cell},{other}"
    return "\n".join(lines) + "\n"


BODY = rows("{d},{v},{w}")
CLEAN = "time,A,B\n" + BODY
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dbc.read_log(path, **keywords)

    return read


@pytest.mark.parametrize(
    "stamp",
    [
        "{d:%Y-%m-%dT%H:%M:%S.%f}",
        "{d:%Y-%m-%dT%H:%M:%SZ}",
        "{d:%Y-%m-%d %H:%M:%S}+02:00",
        "{d:%Y-%m-%d %H:%M:%S} -0700",
        "{d:%Y-%m-%d %H:%M} UTC",
        "{d:%Y/%m/%d %H:%M}",
        "{d:%d.%m.%Y %H:%M}",
        "{d:%d.%m.%Y, %H:%M:%S,250}",
        "{d:%d.%m.%Y %H.%M.%S}",
        "{d:%y.%m.%d %H:%M:%S}",
        "{d:%d/%m/%y %I:%M:%S %p}",
        "{d.month}/{d.day}/{d:%Y} {d:%I:%M %p}",
        "{d:%m/%d/%Y %H:%M:%S}:000",
        "{d:%d-%b-%y %H:%M}",
        "{d:%b %d, %Y %I:%M%p}",
        "{d:%A, %d %B %Y %H:%M}",
        "{d:%a %b %d %H:%M:%S} CST {d:%Y}",
        "{d:%Y年%m月%d日 %H:%M}",
        "{d:%H:%M:%S %d/%m/%Y}",
        "{d:%Y%m%d%H%M}",
        "{d:%Y%m%d%H%M%S}",
        "{d:%Y%m%d%H%M}.0",
        "2.0{d:%y%m%d%H%M}E+11",
        "202,3{d:%m},{d:%d}{h[0]},{h[1]}{d:%M}",
        "{d:%Y%m%dT%H%M%S}",
        "{d:%Y-%m-%d_%H-%M-%S}",
        "'{d}",
        "{d:%H:%M}",
        "{d:%I:%M:%S %p}",
        "{t:g}",
        "{t:.6E}",
    ],
)
def test_each_spelling_of_the_times(read, stamp):
    assert read("time;A\n" + rows(stamp + ";{v}")).times.tolist() == TIMES


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN.replace("\n", ",,\r\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "# made by hand\n# " + CLEAN,
        "time,A,B\n" + "".join(reversed(LINES[1:])),
        "".join([*LINES[:4], "\n# moved\nbattery changed\n", LINES[0], *LINES[4:]]),
        CLEAN + "\nMin,-1.25,28.75\nMax,23,53\nMean,18.3,48.3\nEnd of file\n",
        'time,"A\n°C","B\n°C"\n' + BODY,
        "time,A,B\n,°C,%\n" + BODY,
        "time,A,B\n\n,Avg,Avg\n" + BODY,
        "time,A,note\n" + rows("{d},{v},").replace(",\n", ',"door\nopen"\n', 1),
        "t,B,t,A\n" + rows("{t},{w},{t},{v}"),
        ",A,B\n,°C,%\n" + BODY,
        "Start,2023-05-03 22:30:00\nInterval,1800\nRange,-40,85\n2023-05-03\n\n" + CLEAN,
        "time,A,B\n-----,---,---\n[Data]\n" + BODY,
        "time,A,B\n" + rows("{d},{v} °C,{w}%"),
        "time,A,B,serial\n" + BODY.replace("\n", ",0042\n", 1),
        "time,note,A\n" + rows('{d},"a, b",{v}'),
        "A,B,t\n" + rows("{v},{w},{t}"),
        "T,t [s],A\n" + rows("{w},{t},{v}"),
        "T_s,T_min,Zeit in s,A\n" + rows("{w},{w},{t},{v}"),
        "t (°C),time,A\n" + rows("{w},{t},{v}"),
        "t A B\n" + rows("  {t:8.1f}   {v}  {w}"),
        "Date Time A B\n" + rows("{d:%m/%d/%Y %I:%M:%S %p} {v} {w}"),
        "Time (s)   A 1 (C)   B 1 (C)\n" + rows("{t}   {v}   {w}"),
        "stamp A B\n" + rows("{d} {v} {w}"),
        "| time | A |\n|---|---|\n" + rows("| {d} | {v} |"),
        ("sep=;\nMeßreihe;;\nDatum;Uhrzeit;A [°C]\n" + rows("{d:%d.%m.%Y;%H:%M};{v}", ",")).encode("cp1252"),
        "Zeit\tA\n" + rows("{t:g}\t{v}", ","),
        "time,A\n" + rows('{d},"{v}"', ","),
        "Time,A,Date\n" + rows("{d:%H:%M:%S},{v},{d:%m/%d/%y}"),
        "Date,Time,A\n" + rows("{d:%Y-%m-%d} 00:00:00,{d:%H:%M:%S},{v}"),
        "Date,Time,A\n" + rows("{d:%Y%m%d},{d:%H:%M},{v}"),
        "Date;Time;A\n" + rows("{d:%d.%m.%Y;%H.%M.%S};{v}"),
        "Date,Time,A\n"
        + rows("{d:%F,%R},{v}").replace("2023-05-03,23", ",23").replace("2023-05-04,01", ",01"),
        "Date,Elapsed (s),A\n" + rows("2023-05-03,{t},{v}"),
        "Year,Month,Day,Hour,Minute,A\n" + rows("{d.year},{d.month},{d.day},{d.hour},{d.minute},{v}"),
        # As various makes lay out their files.
        '"TOA5","7","CR300","7","Std.10","CPU:a.CR3","5","Half"\n"TIMESTAMP","RECORD","A"\n'
        '"TS","RN","Deg C"\n"","","Avg"\n' + rows('"{d}",{n},{v}'),
        '"Plot Title: 7"\n"#","Date Time, GMT-05:00","A, °C (S/N: 7)","Stopped (S/N: 7)"\n'
        + rows("{n},{d:%m/%d/%y %I:%M:%S %p},{v},"),
        "Name:,Run 4\nAcquisition Date:,5/3/2023 10:29:58 PM\nChannel,Name,Function,Gain,Offset\n"
        "101,A,Temp (Type K),1,0\n102,B,Temp (Type K),1,0\nScan  Control:,Start Action:,Immediately\n"
        "Scan,Time,101 <A> (C),Limit 101\n" + rows("{n},{d:%m/%d/%Y %H:%M:%S}:125,{v},0"),
        'Model,GL\nStart time,2023-05-03,22:30:00\nAMP settings\nCH,Signal name,Span\nCH1,"A",500,0\nData\n'
        'Number,Date&Time,ms,A,Alarm1-10\nNO.,Time,ms,"degC",A1234567890\n'
        + rows("{n},{d},0,{v},LLLLLLLLLL"),
        "Separator\tTab\n***End_of_Header***\t\n\nChannels\t1\t\nDate\t2023/05/03\t\nTime\t22:30:00,1\t\n"
        "X0\t0,0E+0\t\nDelta_X\t1800\t\n***End_of_Header***\t\t\nX_Value\tA\tComment\n"
        + rows("{t:g}\t{v}", ","),
        "Tag,,A,B\nUnit,,°C,°C\nDate,Time,,\n" + rows("{d:%Y/%m/%d,%H:%M:%S},{v},{w}"),
        "logger,when,A\n" + rows("north,{d},{v}"),
    ],
)
def test_each_layout_gives_the_clean_table(read, content):
    sensors = read(content).at({"A": 0.5})
    assert (sensors.times.tolist(), sensors.values.tolist(), sensors.missing) == (TIMES, VALUES, 0)


def test_a_table_that_pandas_saves_again(read):
    frame = pd.DataFrame({"A": VALUES}, index=pd.to_timedelta(TIMES, unit="s") * 10)
    assert read(frame.to_csv()).times.tolist() == [10 * time for time in TIMES]
    frame.index = pd.DatetimeIndex(MOMENTS).tz_localize("Europe/Paris")
    sensors = read(frame.reset_index().to_csv(sep=";", decimal=",")).at({"A": 0})
    assert (sensors.times.tolist(), sensors.values.tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("times", "keywords", "seconds"),
    [
        (["1/12/2023 23:00", "1/13/2023 0:00"], {}, [0, 3600]),
        (["12/10/2012 23:00", "13/10/12 12:00:00 AM"], {}, [0, 3600]),  # a spreadsheet rewrote one of them
        (["01/02/23 10:00", "01/02/23 10:05"], {}, [0, 300]),
        (["13/03/23", "14/03/23", "15/03/23"], {}, [0, 86400, 172800]),
        (["01/03/2023", "02/03/2023"], {"time_format": "%d/%m/%Y"}, [0, 86400]),
        (["01/03/2023 1:00 PM", "01/04/2023 2:00 PM"], {"time_format": "%m/%d/%Y"}, [0, 90000]),
        (["01/03/23 1:00 PM", "02/03/23 2:00 PM"], {"time_format": "%d/%m/%y %I:%M %p"}, [0, 90000]),
        (["2023-05-03 23:00", "2023-05-03 24:00", "2023-05-04 01:00"], {}, [0, 3600, 7200]),
        (["2023-10-29T02:30+02:00", "2023-10-29T02:00+01:00"], {}, [0, 1800]),
        (["00:10:00", "23:50:00", "23:30:00", "23:10:00"], {}, [0, 1200, 2400, 3600]),
        (["0:00:00", "13:00:00", "26:00:00"], {}, [0, 46800, 93600]),
        (["59:58.5", "00:01.0", "00:03.5"], {}, [0, 2.5, 5]),
        (["00:00", "45:00", "90:30"], {"time_format": "%M:%S"}, [0, 2700, 5430]),
        ([2350, 0, 10, 130], {"time_format": "%H%M"}, [0, 600, 1200, 6000]),
        ([2305032330, 2305040000], {"time_format": "%y%m%d%H%M"}, [0, 1800]),
        ([1683153000, 1683153060.5], {}, [0, 60.5]),
        ([1683153000000, 1683153000250], {}, [0, 0.25]),
        ([45049.9375, 45049.958333, 45049.979167], {"time_format": "excel"}, [0, 1800, 3600]),
        ([0, 1.5, 3], {"time_format": "min"}, [0, 90, 180]),
        ([0.5, 1, 1.5], {}, [0.5, 1, 1.5]),
        ([0, 10, 20, 30, 100, 200], {"time_format": "s"}, [0, 10, 20, 30, 100, 200]),
    ],
)
def test_the_seconds(read, times, keywords, seconds):
    assert read(column(times), **keywords).times.tolist() == seconds


@pytest.mark.parametrize(("header", "factor"), [("Time (min)", 60), ("t [ms]", 1e-3), ("elapsed_h", 3600)])
def test_a_unit_of_time_is_converted_with_a_warning(read, header, factor):
    with pytest.warns(UserWarning, match="converted to seconds.* time_format s"):
        assert read(column([0, 1, 2], header)).times.tolist() == [0, factor, 2 * factor]
    assert read(column([0, 1, 2], header), time_format="s").times.tolist() == [0, 1, 2]


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2023-03-26"), ("Europe/London", "2023-10-29"), ("America/Denver", "2023-11-05")],
)
def test_summer_time_needs_the_zone(read, zone, day, minutes, order):
    moments = pd.date_range(day, periods=360 // minutes, freq=f"{minutes}min", tz=zone)
    content = column(moments.strftime("%Y-%m-%d %H:%M")[::order])
    with pytest.raises(dbc.InputError, match="summer time.* time_format"):
        read(content)
    for format in (zone, f"%Y-%m-%d %H:%M {zone}"):
        assert set(np.diff(read(content, time_format=format).times)) == {60 * minutes}


def test_a_gap_in_the_night_of_the_change_may_be_declared_real(read):
    content = column(f"2023-03-26 {hour}:00" for hour in (0, 1, 3, 4))
    assert read(content, time_format="UTC").times.tolist() == [0, 3600, 10800, 14400]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("time,A\n", "no row holds both a time and a reading"),
        (LINES[0] + LINES[1], "one row"),
        (b"PK\x03\x04\0\0", "save the sheet as CSV"),
        ("n,T,A\n" + rows("{n},{w},{v}"), "give time_column, out of #1 n, #2 T, #3 A"),
        (column(["01/03/2023", "02/03/2023", "03/03/2023"]), "row 2: .* time_format %./%./%Y or %./%./%Y"),
        (column(["1 Mai 2023 10:00", "2 Mai 2023 10:00"]), "row 2: .* time_format"),
        (column(["05/03 10:00", "05/04 10:00"]), "row 2: .* time_format"),
        (column(["2023-02-28 10:00", "2023-02-30 10:00"]), "row 3: .* time_format"),
        (column(["10:00", "30:00"]), "row 3: .* time_format %H:%M or %M:%S"),
        (column(["12:40:00", "12:50:00", "01:00:00", "01:10:00"]), "row 4: the time goes back"),
        (column([940, 950, 1000, 1010]), "time_format s or %H%M"),
        (column([2305032330, 2305040000]), "time_format s or %y%m%d%H%M"),
        (column([45049.25, 45049.5]), "time_format s or excel"),
        (column([0, 1, 2], "Time (ticks)"), "unit .* is unknown; give time_format"),
        (column([0, 1, 2, 3, 0.5, 1.5]), "row 6: the time goes back from '3' to '0.5'"),
        (column(["2.02305E+11"] * 3), "row 3: a spreadsheet has rounded its time"),
        ("Date;Time;A\n3.5.23;0.25;1\n3.5.23;0.5;2\n", "parts of a day; give time_format s or excel"),
        (column([7] * 3), "all rows have the time"),
        (column([202305032330, 202305040000, 202305040090]), "row 4: .* time_format"),
        (column([270320252330, 280320250000]), "no known kind of date; give time_format"),
        ("t,B,t,A\n" + rows("{t},{w},{n},{v}"), "#4 A has times of its own; give time_column #3"),
        ("Axis,0,A\nStart,2023-05-03 22:30,8\n" + BODY, "there is no column 'A'"),
        (column(["10:01", "10:01", "10:02", "10:02"]), "row 3: 2 reading.* all their digits"),
        (with_cell("1O.5"), "row 4: 'A' is '1O.5'"),
        (with_cell("21,5"), "row 4: it has 4 cells"),
        (with_cell('"21'), "row 4: a quotation mark"),
        ("Date/Time,Unit,A\n" + rows("{d},C,{v}", ","), "row 2: it has 4 cells"),
        ("time,A\n" + rows("{d},C"), "no row holds both"),
        ("time,A,B\n" + rows("{d},C,{v}"), "'A' holds no numbers, but 'C'"),
        ("time,A,B\n" + rows("{d},NAN,{v}"), "all readings of 'A' are missing"),
        ('time,A\n0,987\n1,"1,002"\n', "row 3: .* may mean 1.002 or 1002"),
        ("".join([*LINES[:4], ",1,2\n", *LINES[4:]]), "row 5: its time is ''"),
        ("".join([*LINES[:4], "time,B,A\n", *LINES[4:]]), "row 5: this header differs"),
        ("t A B\n0 1 2\n1 2\n2 3 4\n", "row 3: it has 2 cells for 3 columns"),
    ],
)
def test_what_can_be_misread_is_refused(read, content, message):
    with pytest.raises(dbc.InputError, match=f"^measurements: .*log.csv.*{message}"):
        read(content).at({"A": 0.5})


@pytest.mark.parametrize(
    "mark", ["", "NaN", '"NAN"', "#N/A", "---", "INF", "-9999", "-9999.0", "+9.9E+37", "-9.9e37"]
)
@pytest.mark.parametrize("line", [1, 3, 8])
def test_a_missing_reading_is_counted_and_left_out(read, mark, line):
    sensors = read(with_cell(mark, line)).at({"A": 0.25, "B": 0.5})
    assert sensors.missing == 1 and len(sensors.values) == 15
    assert sensors.values[sensors.names == "A"].tolist() == VALUES[: line - 1] + VALUES[line:]
    assert sensors.times[sensors.names == "A"].tolist() == TIMES[: line - 1] + TIMES[line:]


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        *(
            (with_cell(mark, 1), "row 2: 'A' is .* count as missing", VALUES[1:])
            for mark in ("OVER", "+++++", "#DIV/0!", "-7999", "9999.9", "1e30")
        ),
        (with_cell("-127", 1), "row 2: 'A' is -127, which may be", [-127, *VALUES[1:]]),
        ("".join(LINES[:6] + LINES[3:]), "row 7: 3 row.* count once", VALUES),
        (CLEAN + "2023-05-04 02:00:00,7,8\n", "row 10: 1 reading.* all count", [*VALUES, 7]),
        (CLEAN + "2023-05-04 02:30:00,1", "row 10: the file may be cut short", VALUES),
        (
            CLEAN.replace(",53", ",53.5") + "2023-05-04 02:30:00,1,4",
            "row 10: the file may be cut short;",
            [*VALUES, 1],
        ),
        (column(range(6)) + "6;2", "row 8: .* its last number is left out", [20.5 + k for k in range(6)]),
        (CLEAN + ",18.3,48.3\n", "row 10: this row has no time", VALUES),
        (
            column(["21.04.2008 23:30", "21.04.2008 23:45", "21.04.2009 00:00", "21.04.2009 00:15"]),
            "row 4: most of the record is gaps",
            [20.5, 21.5, 22.5, 23.5],
        ),
        (column([5000, 5001]), "the times start at 5000", [20.5, 21.5]),
        (column(["00:00", "00:05"]), "read as hours and minutes", [20.5, 21.5]),
        (column(["3/5/23 9:00", "3/5/23 9:10", "4/5/23 9:00"]), "read as 03 May 2023", [20.5, 21.5, 22.5]),
    ],
)
def test_what_is_doubtful_is_read_with_a_warning(read, content, message, values):
    with pytest.warns(UserWarning, match=f"^measurements: .*log.csv.*{message}"):
        assert read(content).at({"A": 0.5}).values.tolist() == values


def test_the_rows_of_events_and_a_broken_last_stamp(read):
    content = "time,A,event\n2023-05-03 22:00:00,,Started\n" + rows("{d},{v},") + "2023-05-04 02:3"
    sensors = read(content).at({"A": 0})
    assert sensors.times.tolist() == [time + 1800 for time in TIMES]
    assert sensors.missing == 1 and sensors.rows.tolist() == list(range(3, 11))


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("t;A\n0;18.771\n1;18.913\n", 18.771),
        ("t\tA\n0\t18,771\n1\t18,913\n", 18.771),
        ('t,A\n0,"1,234.5"\n1,2\n', 1234.5),
    ],
)
def test_the_decimal_mark(read, content, value):
    assert read(content).at({"A": 0}).values[0] == value


def test_the_names_of_columns(read):
    log = read("time,T1 (C),T1cal (C),T20,T,5,T\ns,,,,top,,deep\n0,1,2,3,4,5,6\n1,1,2,3,4,5,6\n")
    assert log.columns == ["time", "T1 (C)", "T1cal (C)", "T20", "#5", "5", "#7"]
    for name, value in {"T1 (C)": 1, "cal": 2, "t20": 3, "#5": 4, "5": 5, "deep": 6}.items():
        assert log.at({name: 0}).values[0] == value
    faults = {"T1": "may be any of the columns #2 T1 .*, #3", "T": "may be any", "T2": "no column 'T2'"}
    for name, message in (faults | {"#8": "#1 to #7", "time": "holds the time", 2: "'#3'"}).items():
        with pytest.raises(dbc.InputError, match=message):
            log[name]
    with pytest.raises(dbc.InputError, match="'T20' and '#4' are the same column"):
        log.at({"T20": 0, "#4": 1})


def test_a_unit_above_the_names_and_hours_beside_the_date(read):
    with pytest.warns(UserWarning, match="converted to seconds"):
        assert read("min,C\nTime,A\n0,1\n2,3\n").times.tolist() == [0, 120]
    assert read("Date,Hour,A\n2023-05-03,23,1\n2023-05-04,1,3\n").times.tolist() == [0, 7200]


def test_the_time_column_can_be_chosen(read):
    assert read("Date,Time,A\n" + rows("2023-05-03,{t:g},{v}"), time_format="s").times.tolist() == TIMES
    content = "start,end,n,A\n" + rows("{d},{d:%F} 0{n}:00,{n},{v}")
    assert read(content, time_column="n", time_format="s").times.tolist() == list(range(1, 9))
    assert read(content, time_column="end").times[:2].tolist() == [0, 3600]
    assert read(rows("{t},{v}"), time_column="#1").at({"#2": 0}).values.tolist() == VALUES
    dated = "Date,Time,A\n" + rows("{d:%Y%m%d},{d.hour}{d:%M},{v}")
    assert read(dated, time_format="%Y%m%d %H%M").times.tolist() == TIMES
    assert read(dated, time_format="%H%M").times.tolist() == TIMES


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time_format": "dd/mm/yy"}, "^time_format: expected a format"),
        ({"time_format": "%d.%m.%Y %H:%M"}, "row 2: .* does not fit time_format"),
        ({"time_format": "%d %H %Q"}, "cannot be used"),
        ({"time_format": "min"}, "is for numbers"),
        ({"time_column": 1}, "^time_column: expected"),
        ({"time_column": "C"}, "no column 'C'"),
    ],
)
def test_faulty_keywords(read, keywords, message):
    with pytest.raises(dbc.InputError, match=message):
        read(CLEAN, **keywords)


@pytest.mark.parametrize("positions", [{}, ["A"], {"A": "left"}, {"A": np.nan}, {"A": 0, "B": (0, 1)}])
def test_faulty_positions(read, positions):
    with pytest.raises(dbc.InputError, match="^sensors: "):
        read(CLEAN).at(positions)


def test_a_column_is_linear_between_its_readings(read):
    log = pickle.loads(pickle.dumps(read(with_cell("NaN", 2))))
    with pytest.warns(UserWarning, match="row 3: 'A' lacks 1 reading"):
        datum = log["A"]
    assert log["#2"] is datum
    with at_time(900):
        assert value_without_mesh(2 * datum) == 2 * (0.75 * VALUES[0] + 0.25 * VALUES[2])


def test_readings_in_formulas(read):
    log = read("t,CH-1,Temp (top),B\n0,1,10,100\n2,3,30,300\n")
    mesh = dbc.read_mesh("interval:1")

    def value(text):
        with at_time(1):
            return value_without_mesh(parse_expression("source", text, mesh, readings=log.__getitem__))

    assert [value(text) for text in ("reading:CH-1", "reading:Temp (top)", "reading:B-1")] == [2, 20, 199]
    assert value('t + reading:"CH-1" * Reading:top - reading:#4') == -159
    with pytest.raises(dbc.InputError, match='write reading:"CH-1"'):
        value("2*reading:CH-1")
    with pytest.raises(dbc.InputError, match="^source: .*there is no column 'T9'"):
        value("2*reading:T9")
