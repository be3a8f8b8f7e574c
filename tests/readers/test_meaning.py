"""Tables that could be taken in the wrong sense are read rightly, questioned or doubted. All are made up."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from jaxcensor import Data, InputError, read
from jaxcensor._readers import explain

from .checks import INF, NAN, assert_readings, assert_same, doses

BLQ = {"flags": {"DV": {"column": "BLQ", "below": 1}}}
TITRE = "day,titre,LOD/0,0.7,1.5/1,3.4,1.5"
MICE = ",M1,M2,M3,M4,weeks/0,25.0,,,,-2.0/1,25.0,25.0,25.0,25.0,0.0"
CYCLES = "day,ct,LOD/0,33.1,40/2,21.4,40/10,ND,40"


@pytest.fixture
def table(load):
    return lambda lines, **declared: load(lines.replace("/", "\n") + "\n", **declared)


@pytest.mark.parametrize(
    ("lines", "declared", "message"),
    [
        ("ID,TIME,AMT,DV/1,0,9,./1,2,.,8/2,0,9,./2,2,.,7/1,0,9,./1,2,.,6", {}, "Line 6 .*second dose at this time"),
        ("ID,VISIT,TIME,AMT,DV/1,1,0,9,./1,1,2,.,8/1,2,0,9,./1,2,2,.,7", {}, "Line 4 .*starts time again"),
        ("SID,TIME,DV/1,0,5/1,2,4/2,0,6/2,2,3", {}, 'subject="SID"'),
        ("Person.ID,day,y/a,0,5/a,2,4/b,1,6/b,3,3/b,9,1/c,0,2/c,4,1", {}, 'subject="Person.ID"'),
        ("cage,day,y/1,0,5/1,2,4/2,0,6/2,2,3", {}, 'subject="cage"'),
        ("TIME,DVID,DV,LLOQ/0,1,9,5/0,2,0.7,5", {}, "Line 3 .*that other outputs have too"),
        ("SID,TIME,AMT,DV/1,0,9,./2,0,9,./1,2,.,8/2,3,.,7", {}, 'subject="SID"'),
        ("ID,TRT,TIME,AMT,CMT,DV/1,a,0,9,1,./1,a,4,.,2,8/1,b,0.1,9,2,./1,b,5,.,2,7", {}, '"occ": "TRT"'),
        ("TIME,DVID,DV,LLOQ/0,1,9,5/1,1,8,./0,2,0.7,5", {}, "that other outputs have too"),
        ("day,ct,LOD/0,33.1,40/2,20,40/10,40,40", {}, "nearly every number"),
        (CYCLES, {}, 'above={"ct": "LOD"}'),
        ("3.1,6.2/4.4,6.9/5.2,5.8", {"time_step": 1}, "Line 1 .*looks like data"),
        ("a,3.1/a,4.4", {"time_step": 1}, "looks like data"),
        (MICE, {}, "M1, M2, M3, M4, weeks"),
        ("TIME,DV,CMT/0,1,2/1,1,3/2,1,0", {}, "usual compartment"),
        ("TIME,DV,AMT/-1,.,5/1,2,.", {"before_t0": "drop"}, "dose before t0"),
    ],
)
def test_what_could_mean_two_things_is_questioned(table, lines, declared, message):
    with pytest.raises(InputError, match=message):
        table(lines, **declared)


@pytest.mark.parametrize(
    ("lines", "declared", "message"),
    [
        ("ID,TIME,DV/1,0,5/1,2,4/2,0,6/1,0,3/1,2,1", {}, "Line 5 .*starts time again"),
        ("SID,TIME,DV/1,0,5/2,0,6/1,2,4/2,2,3", {}, 'repeats a time.*subject="SID"'),
        (TITRE, {"log10": ["titre"], "below": {"titre": "LOD"}}, "would censor more"),
        (TITRE, {"log10": ["titre"]}, "'LOD' is not used"),
        ("t,y/0,1/1,2/2,3", {"below": {"y": 50}}, "censors 3 readings"),
        ("TIME,DV,MDV,BLQ/0,3,0,0/1,.,1,1", BLQ, "Line 3 .*MDV leaves it out"),
        ("TIME,DV,BLQ/0,3,0/1,0,1", BLQ, "Line 3 .*under 0"),
        ("TIME,DOSE,CONC/0,100,./2,.,8", {}, "'DOSE' is read as an output"),
        ("time,amount,y/0,100,0/2,100,8", {"outputs": ["y"]}, "'amount' is ignored"),
        ("TIME,GIVEN,DV/0,100,./2,.,8", {}, "'GIVEN' is ignored. If it holds doses"),
        ("TIME,DV,CENS,LIMIT/0,2.5,0,2", {}, "truncate"),
        ("TIME,DV,AMT,EVID/0,4,100,1/1,3,.,0", {}, "Line 2 .*reading on it is left out"),
        ("TIME,DV,AMT,EVID/0,.,100,1/0,.,.,3/1,3,.,0", {}, "Line 2 .*undoes"),
        ("TIME,DV,DVID" + "/1,3,a" * 10 + "/2,3,q", {"outputs": ["a"]}, "Line 12 .*'q'"),
        ("Week,y/0,1", {"time": "Week", "time_unit": "days"}, 'time_in="weeks"'),
    ],
)
def test_what_may_be_wrong_is_doubted(table, lines, declared, message):
    with pytest.warns(UserWarning, match=message):
        table(lines, **declared)


@pytest.mark.parametrize(
    ("lines", "declared", "expected"),
    [
        *((f"{c},TIME,AMT,y/.,0,100,./,2,.,8/C,4,.,999", {}, [8]) for c in ("C", "c", "#C")),
        (
            "TIME,y,BLQ,LLOQ/0,0,1,0.5/1,.,1,0.2/2,0.3,0,0.5",
            {"flags": {"y": {"column": "BLQ", "below": 1}}},
            [(-INF, 0.5), (-INF, 0.2), 0.3],
        ),
        ("day,y,LOD/0,0,1/1,2,1", {"log10": ["y", "LOD"], "below": {"y": "LOD"}}, [(-INF, 10), 100]),
        ("day,y,LOD/0,33.1,40/1,40,40", {"above": {"y": "LOD"}, "censored_at_limit": ["y"]}, [33.1, (40, INF)]),
        ("TIME,DV,CMT/0,1,2/1,2,0", {"outputs": {"y": 2}}, [1, 2]),
        ("3.1,6.2/4.4,6.9/5.2,5.8", {"time_step": 1, "header": ["x", "y"]}, [6.2, 6.9, 5.8]),
        ("0 3.1/1 <2", {"header": False, "time": "1", "outputs": {"y": "2"}}, [3.1, (-INF, 2)]),
        ("day,y/-7,5/0,4/3,2", {"before_t0": "drop"}, [4, 2]),
        ("day,y/0,4/-7,5/3,2", {"before_t0": "baseline", "subject": False}, [5, 4, 2]),
        ("OCC,TIME,AMT,y/0,0,9,./1,0,.,1/1,2,.,8/0,24,9,./2,26,.,7", {"outputs": ["y"]}, [1, 8, 7]),
        ("period,time,y/1,-1,0/1,2,6/2,-1,0/2,1,4", {"before_t0": "drop"}, [6, 4]),
        ("day,y/3,1/2,2/1,3", {}, [3, 2, 1]),
        ("TIME,y,AMT/0,.,5/9,.,5/1,4,./10,3,.", {}, [4, 3]),
    ],
)
def test_what_is_meant_is_read(table, lines, declared, expected):
    assert_readings(table(lines, **declared), "y", expected)


def test_a_negative_compartment_is_read_but_not_emptied(table):
    with pytest.warns(UserWarning, match="not emptied"):
        assert_readings(table("TIME,DV,CMT/0,1,2/1,2,-2", outputs={"y": 2}), "y", [1, 2])


def test_occasions_follow_each_other_with_a_reset_between(table):
    data = table("ID,PERIOD,TIME,AMT,DV,WT/1,1,0,100,.,70/1,1,2,.,8,./1,2,1,50,.,75/1,2,2,.,7,.", inputs=["WT"])["1"]
    assert data.times.tolist() == [2, 5] and data.inputs["WT"].times.tolist() == [-INF, 3]
    assert doses(data) == [(0, 100, "1", 0, 0), (3, 0, "", 0, 0), (4, 50, "1", 0, 0)]
    for lines in ("0,1,1/24.1,2,1/24,3,2/48,4,2", "0,1,screening/0,2,treated/7,3,treated"):
        assert table("ID,TIME,DV,OCC/1," + lines.replace("/", "/1,"))["1"].doses == ()


def test_rows_at_one_time_keep_their_own_inputs(table):
    data = table("TIME,DV,ASSAY/2,8,1/2,16,2", inputs=["ASSAY"])
    steps = data.inputs["ASSAY"]
    assert (steps.times.tolist(), steps.values.tolist(), steps._position.tolist()) == ([-INF, 2], [1, 2], [0, 1])
    assert_same(read(data.to_frame(), inputs=["ASSAY"]), data)


@pytest.mark.parametrize(
    ("lines", "subjects"),
    [
        ("ID,TIME,DV/1.0,0,5/2.0,0,4", ("1", "2")),
        ("ID,TIME,DV/1.0,0,5/1.10,0,4", ("1.0", "1.10")),
        ("CID,TIME,DV/1,0,5/2,0,4", ("1", "2")),
        (
            "TABLE NO.  1/ ID TIME DV/ 1.0E+00 0.0E+00 5.0E+00/TABLE NO.  1/ ID TIME DV/ 2.0E+00 0.0E+00 4.0E+00",
            ("1", "2"),
        ),
    ],
)
def test_subjects_are_what_the_author_called_them(table, lines, subjects):
    data = table(lines)
    assert data.subjects == subjects and data.intervals("DV")[0].tolist() == [[5], [4]]


def test_a_column_for_each_subject_in_weeks(table):
    data = table(MICE, time="weeks", subject_columns=True, outputs=["mass"], time_in="weeks", time_unit="days")
    series = [Data([-14, 0], {"mass": [first, 25]}) for first in (25, NAN, NAN, NAN)]
    assert_same(data, Data.stack(series, ["M1", "M2", "M3", "M4"]))


def test_the_unit_of_time_reaches_the_doses(table):
    data = table("TIME,DV,AMT,RATE,ADDL,II/1,.,6,3,1,4/9,2,.,.,.,.", time_in="days", time_unit="hours")
    assert doses(data) == [(24, 6, "1", 48, 0), (120, 6, "1", 48, None)]


def test_every_row_and_column_is_accounted_for(write):
    lines = "Trial 7/C,ARM,TIME,AMT,EVID,MDV,DVID,DV,NOTE/C,a,0,.,0,0,1,9,/.,b,0,.,0,0,1,9,/.,a,0,5,1,1,.,.,"
    lines += "/.,a,1,.,0,0,1,4,/.,a,2,.,0,1,1,.,/.,a,3,.,0,0,2,7,/.,a,4,.,2,1,.,.,/.,a,5,.,3,1,.,.,"
    record = explain(write(lines.replace("/", "\n")), select={"ARM": "a"}, outputs={"y": 1})[1]
    assert sorted(int(fate.first.split()[1]) for fate in record.fates) == [1, *range(3, 11)]
    assert {fate.count for fate in record.fates} == {1}
    assert (record.columns["C"], record.columns["NOTE"]) == ("marks comments", "ignored: empty")


FRAME = pd.DataFrame({"ID": ["a", "a", "b"], "TIME": [0.0, 1.5, 0], "DV": [0.0, np.nan, 2.5]})


def test_sas_and_r_files_equal_the_frame(tmp_path):
    pyreadstat.write_xport(FRAME, tmp_path / "one.xpt", file_format_version=5, table_name="ONE")
    pyreadstat.write_xport(FRAME[:1], tmp_path / "two.xpt", file_format_version=5, table_name="TWO")
    (tmp_path / "both.xpt").write_bytes((tmp_path / "one.xpt").read_bytes() + (tmp_path / "two.xpt").read_bytes()[240:])
    plain = FRAME.astype({"ID": "category"})
    rdata.write_rds(tmp_path / "one.rds", plain)
    rdata.write_rda(tmp_path / "one.rda", {"trial": plain, "note": 1}, compression="xz")
    rdata.write_rda(tmp_path / "both.rda", {"ONE": plain, "TWO": plain[:1]})
    for name in ("one.xpt", "one.rds", "one.rda"):
        assert_same(read(tmp_path / name), read(FRAME))
    for name in ("both.xpt", "both.rda"):
        assert_same(read(tmp_path / name, sheet="ONE"), read(FRAME))
        with pytest.raises(InputError, match="several tables: ONE, TWO"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) SPSS", "an SPSS file"),
        (b"%PDF-1.7", "a PDF"),
        (gzip.compress(b"t,y\n0,1\n", mtime=0), "compressed with gzip"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "not a readable R data file"),
    ],
    ids=["spss", "pdf", "gzip", "damaged"],
)
def test_other_binary_files_are_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)
