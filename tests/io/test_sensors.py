import codecs
import os
import pickle
import re
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dbc_reduced.errors import InputError
from dbc_reduced.io.sensors import read_sensors

CLEAN = "x,y,value\n0.25,0.5,-1.5\n0.75,1,1234.5\n"
TABLE = [[0.25, 0.5, -1.5, 1], [0.75, 1, 1234.5, 1]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
READINGS = "0.25,0.5,41.3\n0.75,0.1,47.0\n0.5,0.8,39.25\n0.1,0.15,42.5\n0.9,0.9,38.75\n0.6,0.45,43.125\n"
NUMBERS = st.floats(-1e30, 1e30, allow_subnormal=False)  # Firedrake's kernels turn those off

pytestmark = pytest.mark.filterwarnings("error:measurements")


def table(sensors):
    return np.column_stack([sensors.points, sensors.values, sensors.weights]).tolist()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sensors") / "sensors.csv"

    def read(content, dimension=2, timed=False):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sensors(path, dimension, timed)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("5\n", "5,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1.2345D+03"),
        CLEAN.replace("\n0.75", "\n\ufeffX,Y,Value\n0.75"),
        CLEAN.replace("\n0.75", '\n# 0.1,0.1,"7\n#0.2,0.2,8\n,,\n\n0.75'),
        CLEAN.replace("x,y,value", "X [m],Y (m),Value/°C"),
        CLEAN.replace("value", "value\nmm,mm,K"),
        CLEAN.replace("value", "value\n-,-,-"),
        CLEAN + "End of run 7\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        ("Meßwerte in °C;;\n;;\n" + SEMICOLONS.replace("-", "\u2013")).encode("cp1252"),
        CLEAN.replace(",", "\t").replace(".", ",").encode("utf-16"),
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("1234", "1.234"),
        SEMICOLONS.replace("1234", "1\u202f234"),
        "The value at x and y\nrate,10\n# y, x, value\n" + CLEAN,
        "# x y value\n  0.25  0.5\t-1.5\n  0.75  1  1234.5\n",
        '"x","y","value"\n"0,25","0,5","-1,5"\n"0,75","1","1234,5"\n',
        ',VALUE,height,y,note,x\n0,-1.5,3,0.5,"a, b\nc",0.25\n1,1234.5,,1,5" pipe,0.75\n',
        'id,x,y,value\n"two\nlines",0.25,0.5,-1.5\nB,0.75,1,1234.5\n',
        "id,x,y,value\n#1,0.25,0.5,-1.5\n#2,0.75,1,1234.5\n",
        "#,x,y,value\n1,0.25,0.5,-1.5\n# 2,0,0,0\n3,0.75,1,1234.5\n",
        "x,y,value,note\n0.25,0.5,-1.5\n0.75,1,1234.5,hot\n",
        "x,y,value,\n0.25,0.5,-1.5,\n0.75,1,1234.5,hot\n",
        CLEAN.replace("x,y,value", "x [m],y [m],T (°C)"),
        CLEAN.replace("value", "T\nm,m,K").replace("\n0.75", "\nx,y,T\n0.75"),
        "Run of 3 May, x and y in m\nx y Temperatur\n0.25 0.5 -1.5\n0.75 1 1234.5\n",
        "No.,Messstelle,X,Y,T,time\n1,A,0.25,0.5,-1.5,12:00\n2,B,0.75,1,1234.5,12:01\n",
        "kind,x,y,value\nmean,0.25,0.5,-1.5\nmean,0.75,1,1234.5\n",
        "id,x,y,value\nnear max,0.25,0.5,-1.5\nMW3,0.75,1,1234.5\n",
        "x,y,value,sigma,weight\n0.25,0.5,-1.5,1,1\n0.75,1,1234.5,1,1\n",
        "x,y,z,value,Weights\n0.25,0.5,0,-1.5,1\n0.75,1,-0.0,1234.5,1\n",
    ],
)
def test_each_spelling_gives_the_clean_table(read, content):
    assert table(read(content)) == TABLE


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("x,y,value\n0,1,1.234\n", 1.234),
        ("x;y;value\n0;1;1,234\n", 1.234),
        ("x;y;value\n0.5;1;1.234\n", 1.234),
        ("x\ty\tvalue\n0,5\t1\t1,234\n", 1.234),
        ("x;y;value\n0,5;1;1.234\n0;0;2.345,6\n", 1234),
        ("x;y;value\n0;1;1.234.567\n", 1234567),
    ],
)
def test_the_file_shows_its_decimal_mark(read, content, value):
    assert read(content).values[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("x,y,value\n", "no sensors"),
        (b"PK\x03\x04\0\0", "save the sheet as CSV"),
        (CLEAN + "\0\0\0", "null bytes"),
        ("0.5,0.5,1\n", "row 1: no row names the columns"),
        ("0.5,0.5,1\n" + CLEAN, "row 1: these numbers stand above the header"),
        ("title\nx,y,T,p\n0,0,1,2\n", "row 2: there is no column value among 'x', 'y', 'T', 'p'"),
        *((f"x,y,{label}\n0,0,1.5\n", "no column value") for label in ("z", "id", "t", "time (s)", "sigma")),
        ("x,y,t,humidity\n0,0,21,55\n", "no column value"),
        ("x,y,T,p\n0,0,OVER,1\n1,1,OVER,2\n", "no column value"),
        ("x,y,T\n0,0,1\nx,y,p\n1,1,2\n", "row 3: this header differs"),
        (CLEAN + "0,0,1e200\n", "row 4: value is 1e.200, whose square overflows"),
        ("x,y,value,weight\n0,0,1,9.9e37\n", "row 2: weight is 9.9e.37"),
        (CLEAN + '0,0,"12', "row 4: the file ends with '12' and may be cut short"),
        ("x,y,value\n" + "0,0,4.125000e+01\n" * 5 + "1,1,4.125", "row 7: the file ends with '4.125'"),
        ("x,y,value,weight\n0,0,1,1\n0,0,1", "row 3: weight is missing"),
        pytest.param("x,y,value" + "," * 2_000_000, "row 1: it is no table", id="wide"),
        pytest.param("x,y," + "a," * 50_000 + "value\n" + "0,0\n" * 100_000, "row 2: value is", id="ragged"),
        ("x,y,value [K],Value [°C]\n0,0,1,2\n", "row 1: value is ambiguous"),
        ("x [m],y [mm],value\n0,0,1\n", "row 1: the coordinates have different units"),
        ("x,y,value\nm,mm,K\n0,0,1\n", "row 2: the coordinates have different units"),
        ("x,y,value,wieght\n0,0,1,2\n", "row 1: the column 'wieght' may be the weight"),
        (CLEAN + "y,x,value\n0,1,2\n", "row 4: this header differs"),
        (CLEAN + "0,0,\n", "row 4: value is missing"),
        (CLEAN + "0,0\n", "row 4: value is missing"),
        (CLEAN + ",,3\n", "row 4: x is missing"),
        (CLEAN + "0,0,NaN\n0,0,nan\n", "row 4: value is missing or NaN.*1 more"),
        (CLEAN + "NaN,NaN,NaN\n", "row 4: x is missing"),
        (CLEAN + "#N/A,0,1\n", "row 4: x is missing"),
        (CLEAN + "#DIV/0!,0,1\n", "row 4: x is '#DIV/0!'"),
        (CLEAN + "0,0,1e999\n", "row 4: value is infinite"),
        (CLEAN + "0,0,1_0\n", "row 4: value is '1_0'"),
        (CLEAN + "0,0,10²\n", "row 4: value is '10²'"),
        (CLEAN + "0,0,12 5\n", "row 4: value is '12 5'"),
        (CLEAN + "0.5;0.5;3\n", "row 4: x is '0.5;0.5;3'"),
        (CLEAN + "0,0,1,234.5\n", "row 4: it has 4 cells"),
        (CLEAN + '0,0,"1,234"\n', "row 4: value is '1,234', which may mean 1.234 or 1234"),
        (SEMICOLONS + "0;0;1.234\n", "row 4: value is '1.234', which may mean"),
        ("x;y;value\n0;0;1.234\n", "row 2: value is '1.234', which may mean"),
        ("x\ty\tvalue\n0\t0\t1,234\n", "row 2: value is '1,234', which may mean"),
        ("x,y,value,note\n0,0,5,\n0,0,1,234,\n", "row 3: it has 5 cells"),
        ("x,y,value,volts\n0,0,5,12\n0,5,12\n", "row 3: it has 3 cells"),
        ('x,y,value,note\n0,0,1,"a\n1,1,2,b\n', "row 2: a quotation mark"),
        ("id,x,y,value\nA,0,0,1\n#2,1,1,2\n", "row 3: .* may be a comment or a sensor"),
        ("id,x,y,value\nA,0,0,1\nSensor B,,,\n", "row 3: x is missing"),
        ("id,x,y,value\nA,0,0,1\nTotal,0,0,1\n", "row 3: 'Total' seems to sum up"),
        (CLEAN + '0,0,"1\n2"\n', "row 4: value is '1.n2'"),
        ("x,y,z,value\n0,0,0,1\n0,0,0.1,1\n", "row 3: z is 0.1, but the mesh is 2D"),
        ("x,y,value,weight\n0,0,1,-2\n", "row 2: weight is -2"),
        ("x,y,value,weight\n0,0,1,2\n0,0,1,\n", "row 3: weight is missing"),
        ("x,y,value,weight\n0,0,1,0\n", "every weight is 0"),
    ],
)
def test_a_fault_is_named_with_its_row(read, content, message):
    with pytest.raises(InputError, match=f"^measurements: .*sensors.csv.*{message}"):
        read(content)


def test_a_missing_file_and_a_missing_coordinate(read, tmp_path):
    with pytest.raises(InputError, match="^measurements: .*none.csv: no such file"):
        read_sensors(tmp_path / "none.csv", 2)
    with pytest.raises(InputError, match="no column z"):
        read(CLEAN, 3)


def test_rows_are_lines_of_the_file(read):
    sensors = read('title\n\nx,y,value,note\n0,0,1,"two\nlines"\n# comment\n0,0,2,\n')
    assert sensors.rows.tolist() == [4, 7] and sensors.origin.endswith("sensors.csv")


@pytest.mark.parametrize(
    "mark",
    [
        "-9999",
        "-9999.0",
        "9999",
        "-999",
        "-999.9",
        "-999.25",
        "-99999",
        "-7999",
        "-32768",
        "65535",
        "1e20",
        "-1e30",
        "9.9E+37",
        "-9.9E+37",
        "9.96921e36",
        "-3.4028235e38",
    ],
)
def test_a_fill_value_is_refused_unless_its_weight_is_zero(read, mark):
    with pytest.raises(InputError, match=r"row 8: value is .*missing reading \(1 more row"):
        read(f"x,y,value\n{READINGS}0.3,0.3,{mark}\n0.4,0.3,{mark}\n")
    weighted = READINGS.replace("\n", ",1\n")
    assert read(f"x,y,value,weight\n{weighted}0.3,0.3,{mark},0\n").values[-1] == float(mark)


@pytest.mark.parametrize(
    "values",
    [[-10020, -9999, -9870], [20, 60, 99.9], [980, 999, 1013], [3e19, 2e20, 7e21], [0, 1, 2, 3, 900]],
)
def test_a_reading_among_others_of_its_size_is_no_fill_value(values):
    assert read_sensors([[0, 0, value] for value in values], 2).values.tolist() == values


@pytest.mark.parametrize(
    "label",
    [
        "Min",
        "MAX:",
        "StDev",
        "Std. Dev.",
        "Mean value",
        "Mean (n = 6)",
        "Grand Total",
        "Moyenne",
        "Écart-type",
        "Mittelwert",
        "Ø",
        "∑",
        "Promedio",
        "Média",
        "Среднее",
        "平均值",
        "평균",
    ],
)
@pytest.mark.parametrize("place", range(4))
def test_a_summary_row_is_refused_wherever_its_label_stands(read, label, place):
    rows = [line.split(",") for line in f"x,y,value\n{READINGS}0.5,0.5,42".split("\n")]
    for cells, name in zip(rows, ["sensor", *"ABCDEF", label], strict=True):
        cells.insert(place, name)
    with pytest.raises(InputError, match=f"row 8: '{re.escape(label)}' seems to sum up"):
        read("".join(",".join(cells) + "\n" for cells in rows))


@pytest.mark.parametrize(
    "label",
    ["sigma", "σ [K]", "Std. Dev.", "T_err", "valueError", "±", "u(T)", "dT", "Messunsicherheit", "w"],
)
def test_an_unused_uncertainty_is_named_with_the_cure(read, label):
    with pytest.warns(UserWarning, match=f"column '{re.escape(label)}' is not used.* weight"):
        assert table(read(CLEAN.replace("5\n", "5,0.1\n").replace("value", f"T,{label}"))) == TABLE
    with pytest.warns(UserWarning, match="is not used.* weight"):
        read_sensors({"x": [0], "y": [0], "value": [1], label: [0.1]}, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"x,y,value\n{READINGS}0.3,0.3,-127\n", "row 8: value is -127, which may be a logger's mark"),
        (f"x,y,value\n{READINGS}0.3,0.3,-54321\n", "row 8: value is -54321, far from all other readings"),
        ("x,y,value\n0,0,-9999\n1,1,-9999\n", "row 2: value is -9999, which may be"),
        (f"x,y,value\n{READINGS}0.517,0.483,41.99\n", "row 8: x, y and value are the means"),
        ("id,x,y,value\nA,0,0,1\nB,1,0,2\nMax of A to B,1,0,2\n", "row 4: 'Max of A to B' may sum up"),
        (f"x,y,value\n{READINGS}0.3,0.3,4", "row 8: the file ends with '4' and may be cut short"),
    ],
)
def test_a_doubtful_row_is_read_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=f"^measurements: .*sensors.csv, {message}"):
        sensors = read(content)
    assert len(sensors.rows) == len(content.splitlines()) - 1
    assert table(read_sensors(sensors, 2)) == table(sensors)  # a variant of the problem does not warn again


def test_the_centre_of_a_symmetric_layout_is_a_sensor():
    assert (
        len(read_sensors([[x, y, x + y] for x, y in [(0, 0), (0, 2), (2, 0), (2, 2), (1, 1)]], 2).rows) == 5
    )


def test_a_device_and_a_file_beyond_the_limit_are_refused(tmp_path):
    with pytest.raises(InputError, match="is a device"):
        read_sensors(os.devnull, 2)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**32)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_sensors(tmp_path / "huge.csv", 2)


def test_readings_under_their_own_name_give_the_known_optimum(cli, tmp_path):
    (tmp_path / "sensors.csv").write_text(f"x [m],y [m],T (°C)\n{READINGS}", encoding="utf-8")
    run = cli(
        "solve --mesh square:8 --lam 0.01 --control-norm seminorm --json --measurements",
        tmp_path / "sensors.csv",
    )
    assert (run.status, run.err) == (0, "")
    assert run.json["cost"] == pytest.approx(0.47715089686926887, rel=1e-6)


@given(
    st.lists(st.lists(NUMBERS, min_size=4, max_size=4), min_size=1, max_size=4),
    st.permutations(range(5)),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_come_back_exactly(read, numbers, order, marks, encoding):
    rows = [*([*row, 0.0] for row in numbers), [0.25, 0.5, 0.75, 1.5, 0.5]]  # weight 0 allows any value
    lines = [
        ["x", "Y", "z", "VALUE", "weight"],
        *([repr(n).replace(".", marks[1]) for n in row] for row in rows),
    ]
    text = "".join(marks[0].join(line[k] for k in order) + "\r\n" for line in lines)
    assert table(read(text.encode(encoding), 3)) == rows


class Frame:
    """As much of a data frame as is read."""

    def __init__(self, index=(), **columns):
        self.index = index
        self.columns = tuple(columns)
        self._columns = columns

    def __getitem__(self, name):
        return self._columns[name]


@pytest.mark.parametrize(
    "source",
    [
        TABLE,
        np.array(TABLE)[:, :3],
        np.insert(TABLE, 2, 0, axis=1),
        np.rec.fromrecords([(v, "a", y, x) for x, y, v, _ in TABLE], names="Value,id,y,x"),
        Frame(value=np.array(["-1.5", 1234.5], dtype=object), Y=[0.5, 1], id=["a", "b"], X=[0.25, 0.75]),
        {"value": [-1.5, 1234.5], "x": [0.25, 0.75], "y": [0.5, 1]},
        Frame(id=["a", "b"], x=[0.25, 0.75], y=[0.5, 1], T=[-1.5, 1234.5]),
        [{"value": v, "x": x, "y": y} for x, y, v, _ in TABLE],
        read_sensors(TABLE, 2),
    ],
    ids=type,
)
def test_arrays(source):
    sensors = read_sensors(source, 2)
    assert table(sensors) == TABLE and sensors.rows.tolist() == [1, 2] and sensors.origin == ""


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "expected a path, or rows"),
        ([], "there are no sensors"),
        ([[0, 0]], "expected rows .* got the shape"),
        ([[0, 0, 1], [0, 0]], "row 2: all rows must be alike"),
        ([[0, 0, 1], [0, 0, None]], "row 2: value is missing"),
        ([[0, 0, 1], [0, 0, "hot"]], "row 2: value is 'hot'"),
        ([[0, 0, 1j]], "row 1: x is '0j'"),
        (np.ma.masked_equal([[0, 0, 1], [0, 0, -999]], -999), "row 2: value is missing"),
        (Frame(x=[0], y=[0], T=[1], p=[2]), "there is no column value"),
        ([[0, 0, 41], [0, 1, 42], [1, 1, -9999]], "row 3: value is -9999"),
        (np.float32([[0, 0, 41], [0, 1, 42], [1, 1, -999.9]]), "row 3: value is -999.9"),
        (Frame(x=[0, 1], y=[0, 1], value=[1, 2], id=["A", "max"]), "row 2: 'max' seems to sum up"),
        (Frame(["0", "mean"], x=[0, 1], y=[0, 1], value=[1, 2]), "row 2: 'mean' seems to sum up"),
        ({"x": [0], "y": [0], "value": [1, 2]}, "the columns must hold one number for each sensor"),
    ],
)
def test_faulty_arrays(source, message):
    with pytest.raises(InputError, match=f"^measurements: {message}"):
        read_sensors(source, 2)


@pytest.mark.parametrize(
    "source",
    [
        "t,x,value\n0,0.25,-1.5\n2.5,0.75,7\n",
        "X;Time [s];T\n0,25;0;-1,5\n0,75;2,5;7\n",
        "T,X,VALUE\n0,0.25,-1.5\n2.5,0.75,7\n",
        [[0, 0.25, -1.5], [2.5, 0.75, 7]],
        [[0, 0.25, -1.5, 1], [2.5, 0.75, 7, 1]],
        {"value": [-1.5, 7], "x": [0.25, 0.75], "t": [0, 2.5]},
    ],
)
def test_readings_in_time(read, source):
    sensors = read(source, 1, timed=True) if isinstance(source, str) else read_sensors(source, 1, timed=True)
    for copy in (sensors, read_sensors(sensors, 1, timed=True)):
        assert table(copy) == [[0.25, -1.5, 1], [0.75, 7, 1]] and copy.times.tolist() == [0, 2.5]


def test_times_that_do_not_fit_the_problem(read):
    for content, message in {
        "x,T\n0,1\n": "row 1: there is no column t",
        "t,time,x,value\n0,0,0,1\n": "row 1: t is ambiguous",
        "t,x,value\n-1,0,1\n": "row 2: t is -1",
        "t,x,value\n,0,1\n": "row 2: t is missing",
        "time,T1,T2\n0,1,2\n": "--sensor",
    }.items():
        with pytest.raises(InputError, match=message):
            read(content, 1, timed=True)
    with pytest.raises(InputError, match=r"expected rows \(t, x, y, value\)"):
        read_sensors([[0, 0, 1]], 2, timed=True)
    with pytest.warns(UserWarning, match="'t' is not used, since the problem is steady"):
        assert read("t,x,value\n0,0,1\n1,0.5,2\n", 1).times is None
    with pytest.raises(InputError, match="a history, but the problem is steady"):
        read("t,x,value\n0,0,1\n1,0,2\n", 1)
    with pytest.warns(UserWarning, match="is not converted to seconds"):
        assert read("t [min],x,value\n2,0,1\n", 1, timed=True).times == 2


def test_sensors_cannot_change():
    sensors = read_sensors(source := np.array(TABLE), 2)
    source[:] = 0
    for copy in (sensors, pickle.loads(pickle.dumps(sensors))):
        assert table(copy) == TABLE
        assert not any(a.flags.writeable for a in (copy.points, copy.values, copy.weights, copy.rows))
    with pytest.raises(FrozenInstanceError):
        sensors.values = source
