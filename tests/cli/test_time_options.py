"""Time and loggers' files, as options and as keys of a problem file."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from mesh_files import gmsh_text, grid

import dbc_reduced as dbc

ROD = "--mesh interval:8 --lam 1e-2"
HEATED = f"{ROD} --target t*x --end-time 1 --steps 4"
PROBE = """--mesh interval:8 --scale 2 --conductivity 0.5 --lam 1e-12 --tol 1e-10 --control-norm l2
    --initial-state x^2 --fixed right=reading:Back --reference fixed --measurements log.csv"""
SENSORS = "--sensor T1=0.25 --sensor #3=1/2"


@pytest.fixture
def solved(cli):
    def run(line):
        result = cli(f"solve --json {line}")
        assert (result.status, result.err) == (0, "")
        return result.json

    return run


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """u = x² + t solves the equation of `PROBE`, at the nodes exactly. A row and a reading are lost."""
    monkeypatch.chdir(tmp_path)
    lines = ["Probe 7", "Date;T1 [°C];T2 [°C];Back [°C]"]
    for t in (0, 2, 4, 8, 10, 12):
        stamp = datetime(2023, 5, 3, 23, 59, 55) + timedelta(seconds=t)
        cells = [f"{x**2 + t}".replace(".", ",") for x in (0.25, 0.5, 2)]
        cells[1] = "-9999" if t == 4 else cells[1]
        lines.append(";".join([f"{stamp:%d.%m.%Y %H:%M:%S}", *cells]))
    (tmp_path / "log.csv").write_text("\r\n".join(lines) + "\r\n", encoding="cp1252")


def test_a_logger_gives_the_times_the_readings_and_a_fixed_value(solved):
    figures = solved(f"{PROBE} {SENSORS} --actuator left=1 --steps 3")
    assert (figures["end_time"], figures["time_steps"], figures["missing_readings"]) == (12, 3, 1)
    assert np.ravel(figures["amplitudes"]) == pytest.approx([4, 8, 12], abs=1e-6)
    assert figures["misfit"] < 1e-7
    assert solved(f"{PROBE} {SENSORS}")["time_steps"] == 6


def test_late_readings_are_left_out_with_their_count(cli):
    run = cli(f"solve --json {PROBE} {SENSORS} --end-time 4")
    assert (run.status, run.json["time_steps"]) == (0, 2) and run.json["misfit"] < 1e-7
    assert run.json["control_max"] == pytest.approx(4)
    assert run.err.count("\n") == 1 and "--measurements: log.csv: 6 reading(s) after the end time" in run.err
    assert cli(f"sweep {PROBE} {SENSORS} --end-time 4 --lam 1,0.1,0.01").err == run.err


def test_late_readings_do_not_count_for_the_choice_of_lambda(cli, tmp_path):
    line = f"solve --json {PROBE} {SENSORS} --actuator left=1 --tol 1e-8 --lam auto --noise 0.1"
    early = cli(f"{line} --end-time 8 --steps 4").json
    log = tmp_path / "log.csv"
    log.write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[:-2]))
    cut = cli(line).json
    assert early["misfit"] == pytest.approx(0.1) and early["lam"] == pytest.approx(cut["lam"])
    assert np.ravel(early["amplitude_errors"]) == pytest.approx(np.ravel(cut["amplitude_errors"]))


def test_a_variant_gets_the_late_readings_back():
    readings = dbc.read_log("log.csv").at({"T1": 0.25})
    mesh = dbc.read_mesh("interval:8")
    with pytest.warns(UserWarning, match="3 reading.* after the end time, 4,"):
        short = dbc.Problem(mesh, measurements=readings, lam=1, time=dbc.Time(end=4))
    whole = dbc.solve(replace(short, time=dbc.Time()))
    assert whole.times.tolist() == [0, 2, 4, 6, 8, 10, 12]
    assert whole.cost == dbc.solve(dbc.Problem(mesh, measurements=readings, lam=1, time=dbc.Time())).cost
    with pytest.raises(dbc.InputError, match="^measurements: .*steady.*dbc.Time"):
        dbc.Problem(mesh, measurements=readings, lam=1)


def test_a_logger_may_give_data_alone(solved):
    figures = solved(f"{PROBE} --target x^2+reading:'\"Back [°C]\"'-4")
    assert (figures["end_time"], figures["time_steps"]) == (12, 6) and "misfit" not in figures
    assert (figures["control_min"], figures["control_max"]) == pytest.approx((2, 12), abs=0.02)


def test_a_table_with_a_column_t(solved, tmp_path):
    rows = [f"{t},{x},{x**2 + t}" for t in (0.25, 0.5, 0.9) for x in (0.25, 0.75)]
    (tmp_path / "table.csv").write_text("\n".join(["t,x,value", *rows, ""]))
    figures = solved(
        "--mesh interval:8 --conductivity 0.5 --initial-state x^2 --end-time 1 --steps 2 --lam 1e-12 "
        "--measurements table.csv"
    )
    assert (figures["control_min"], figures["control_max"]) == pytest.approx((0.5, 2))
    assert figures["missing_readings"] == 0


def test_a_problem_file_gives_what_the_options_give(solved, tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/probe.toml").write_text(
        """
        mesh = "square:2"
        measurements = "../log.csv"
        sensors = { T1 = [0.25, 0.5], "#3" = "0.5, 0.5" }
        time_column = "Date"
        time-format = "%d.%m.%Y %H:%M:%S"
        end_time = 12
        steps = 3
        scheme = "Crank-Nicolson"
        initial-state = "reading:T1 + x"
        capacity = 2
        final-target = 10
        smoothing = 0.5
        noise = 0.25
        lam = 1e-2
        """
    )
    options = """--mesh square:2 --measurements log.csv --sensor T1=0.25,0.5 --sensor T2=0.5,0.5 --steps 3
        --scheme crank-nicolson --initial-state 0.0625+x --capacity 2 --final-target 10 --smoothing 0.5
        --lam 1e-2"""
    figures = solved("case/probe.toml")
    assert figures["noise"] == 0.25
    assert figures["cost"] == pytest.approx(solved(options)["cost"], rel=1e-9)


def test_a_saved_solution_is_the_initial_state(solved, tmp_path):
    mesh = dbc.read_mesh("interval:4")
    steady = dbc.solve(
        dbc.Problem(
            mesh, target=0, lam=1, control_on="left", lower=1, upper=1, fixed={2: 3}, reference="fixed"
        )
    )
    (tmp_path / "case").mkdir()
    steady.save(tmp_path / "case/start.h5")
    (tmp_path / "case/rod.toml").write_text('initial-state = "start.h5"')
    cost = solved(f"{HEATED} --initial-state 1+2*x")["cost"]
    for start in ("--initial-state case/start.h5", "case/rod.toml"):
        assert solved(f"{HEATED} {start}")["cost"] == pytest.approx(cost, rel=1e-9)


def test_the_capacity_by_region(solved, tmp_path):
    points, cells = grid(2)
    is_steel = points[cells, 0].mean(axis=1) < 0.5
    blocks = [("triangle", cells[is_steel], [1]), ("triangle", cells[~is_steel], [2])]
    (tmp_path / "two.msh").write_text(gmsh_text(points, blocks, [(2, 1, "steel"), (2, 2, "brick")]))
    by_region = solved(f"{HEATED} --mesh two.msh --capacity steel=40 --capacity brick=10")
    by_formula = solved(f"{HEATED} --mesh two.msh --capacity 10+30*(x<0.5)")
    assert by_region["cost"] == pytest.approx(by_formula["cost"], rel=1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{ROD} --target t*x", "--target: holds t, but the problem is steady"),
        (f"{ROD} --target x --steps 4", "--steps: is for a problem in time"),
        (f"{ROD} --final-target x", "--final-target: is for a problem in time"),
        (f"{ROD} --target x --end-time 1", "--steps: is needed"),
        (f"{HEATED} --target T*x", "unknown name 'T'; the time is t"),
        (f"{HEATED} --end-time 0", "--end-time: "),
        (f"{HEATED} --end-time 0,5", "--end-time: expected a number"),
        (f"{HEATED} --steps 2.5", "--steps: "),
        (f"{HEATED} --scheme crank", "--scheme: "),
        (f"{HEATED} --smoothing -1", "--smoothing: "),
        (f"{HEATED} --capacity 1+t", "--capacity: holds t"),
        (f"{HEATED} --actuator left=t", "--actuator: holds t"),
        (f"{HEATED} --initial-state start.h5", "start.h5: no such file"),
        (f"{HEATED} --source reading:T1", "--source: reading:T1 needs a logger's file"),
        (f"{HEATED} --sensor T1=0.5", "--sensor: needs a logger's file"),
        (f"{HEATED} --lam auto", "--lam: auto needs measurements"),
        (f"{HEATED} --noise 0.1", "--noise: "),
        (f"{HEATED} --measurements log.csv", "--sensor"),
        (f"{ROD} --measurements log.csv --time-column Date", "--time-column: is for a logger's file"),
        (PROBE, "--target: is required"),
        (f"{PROBE} --sensor T1", "--sensor: expected COLUMN=X,Y"),
        (f"{PROBE} --sensor T1=0,25", "--sensor: "),
        (f"{PROBE} --sensor T1=x", "--sensor: the position of 'T1'"),
        (f"{PROBE} --sensor T1=t", "--sensor: the position of 'T1'"),
        (f"{PROBE} --sensor T1=25", "the sensor 'T1 [°C]', at"),
        (f"{PROBE} --sensor T9=1", "there is no column 'T9'"),
        (f"{PROBE} {SENSORS} --time-format %H", "--time-format"),
        (f"{PROBE} {SENSORS} --end-time 20", "--fixed: reading:Back [°C] has readings from t = 0 to 12"),
    ],
)
def test_bad_input_names_the_option(cli, line, message):
    run = cli(f"solve {line}")
    assert (run.status, run.out) == (2, "") and run.err.count("\n") == 1 and message in run.err
