import pytest

from jaxcensor import Data, Dose, InputError

from .checks import INF, NAN, assert_readings, assert_same, doses


@pytest.mark.parametrize("header", ["time,analyte,value", "TIME,DVID,DV", "Time,YTYPE,Y"])
def test_a_long_table_equals_the_wide_one(load, header):
    assert_same(load(f"{header}\n1,a,<5\n0,a,1\n0,b,2\n"), load("time,a,b\n0,1,2\n1,<5,\n"))


def test_labels_can_be_renamed_and_left_out(load):
    content = "time,what,level\n0,1.0,5\n1,2,6\n2,1,7\n"
    data = load(content, columns={"dvid": "what", "dv": "level"}, outputs={"cp": 1})
    assert_same(data, Data([0, 2], {"cp": [5, 7]}))


def test_only_a_repeat_or_a_dose_parts_readings_at_one_time(load):
    data = load("TIME,DVID,DV,AMT\n1,a,1,.\n1,b,2,.\n1,a,3,.\n1,.,.,9\n1,b,4,.\n", dose_into="gut")
    assert_readings(data, "a", [1, 3, NAN])
    assert_readings(data, "b", [2, NAN, 4])
    assert doses(data) == [(1, 9, "gut", 0, 2)]


def test_cens_and_limit_bound_the_reading(load):
    data = load("TIME,DV,CENS,LIMIT\n0,5,1,.\n1,5,1,2\n2,5,-1,.\n3,5,-1,8\n4,5,0,.\n5,5,.,.\n")
    assert_readings(data, "DV", [(-INF, 5), (2, 5), (5, INF), (5, 8), 5, 5])


def test_doses_equal_those_written_in_python(load):
    content = (
        "#ID,TIME,DV,MDV,EVID,AMT,RATE,CMT,ADDL,II,SS\n"
        "1,0,0,1,1,100,0,1,2,12,0\n1,0,3,0,0,0,0,2,0,0,0\n#1,5,99,0,0,0,0,2,0,0,0\n1,12,4,0,0,0,0,2,0,0,0\n"
        "1,12,0,1,1,50,25,2,0,0,0\n1,20,0,1,2,0,0,2,0,0,0\n1,30,7,1,0,0,0,2,0,0,0\n2,0,0,1,1,10,0,1,0,0,0\n"
    )
    given = [Dose(0, 100, "gut", position=0), Dose(12, 100, "gut"), Dose(24, 100, "gut")]
    first = Data([0, 12, 30], {"cp": [3, 4, NAN]}, doses=[*given, Dose(12, 50, "blood", rate=25, position=1)])
    second = Data([0], {"cp": [NAN]}, doses=[Dose(0, 10, "gut", position=1)])
    data = load(content, outputs={"cp": "DV"}, dose_into={"1": "gut", "2": "blood"})
    assert_same(data, Data.stack([first, second], ["1", "2"]))


def test_without_evid_a_dose_row_is_a_sample_only_if_it_holds_one(load):
    data = load("TIME,AMT,Y,TINF,ADM\n0,10,0,.,1\n1,.,5,.,.\n2,10,4,0.5,2\n")
    assert_readings(data, "Y", [5, 4])
    assert doses(data) == [(0, 10, "1", 0, 0), (2, 10, "2", 0.5, 1)]


def test_compartments_label_outputs_where_nothing_else_does(load):
    assert load("TIME,DV,CMT\n0,1,2\n0,2,3\n", outputs={"parent": 2, "metabolite": 3}).times.tolist() == [0]


def test_an_additional_dose_meets_its_trough_sample(load):
    assert doses(load("TIME,DV,AMT,ADDL,II\n0,.,1,3,0.1\n0.3,5,.,.,.\n"))[-1] == (0.3, 1, "1", 0, None)


def test_a_repeated_dose_column_is_one_dose(load):
    content = "id,time,y,mg,route\na,1,5,10,po\na,2,4,10,po\nb,1,3,2,iv\nc,1,2,0,po\n"
    declared = {"columns": {"amt": "mg", "cmt": "route"}, "dose_into": {"po": "gut", "iv": "blood"}, "dose_time": 0}
    expected = [[(0, 10, "gut", 0, None)], [(0, 2, "blood", 0, None)], []]
    assert [doses(one) for one in load(content, **declared)] == expected
    with pytest.raises(InputError, match="Line 3 .*differs"):
        load(content.replace("4,10", "4,20"), **declared)


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("AMT,SS", "5,1", "needs a positive II"),
        ("AMT,SS,II", "5,7,1", "not a kind of steady state"),
        ("AMT,EVID", "5,3", "EVID is not 1 or 4"),
        ("AMT,EVID", "5,10101", "not a supported EVID"),
        ("AMT,EVID", "5,0", "EVID is not 1"),
        ("AMT,EVID", ".,1", "no AMT"),
        ("AMT,RATE", "5,-3", "must be a rate"),
        ("AMT,RATE,DUR", "5,1,2", "disagrees"),
        ("AMT", "-5", "negative"),
        ("AMT,ADDL", "5,2", "positive II"),
        ("AMT,ADDL,II", "5,1e15,1", "above the limit"),
        ("CENS", "2", "not a known flag"),
        ("CENS,LIMIT", "1,9", "wrong side"),
        ("DVID", ".", "which output"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(load, columns, cells, message):
    with pytest.raises(InputError, match=f"Line 2 .*{message}"):
        load(f"ID,TIME,DV,{columns}\n1,0,1,{cells}\n")


@pytest.mark.parametrize(
    ("content", "declarations", "message"),
    [
        ("TIME,DV,AMT,CMT\n0,.,1,1\n1,.,1,2\n", {"dose_into": "gut"}, "second compartment"),
        ("TIME,DV,AMT,CMT\n0,.,1,1\n1,.,1,2\n", {"dose_into": {"1": "gut"}}, "dose_into lacks"),
        ("TIME,DV,DVID\n0,1,a\n0,1,b\n", {"outputs": {"y": "DV"}}, "Choose from: a, b"),
        ("time,test,value\n0,rna,1\n1,RNA,1\n", {}, "only in case"),
        ("time,test,value,unit\n0,a,1,mg/L\n1,a,1,g/L\n", {}, "not the unit"),
    ],
)
def test_different_things_are_never_pooled(load, content, declarations, message):
    with pytest.raises(InputError, match=message):
        load(content, **declarations)
