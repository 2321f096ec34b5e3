import csv
import io
import random

import openpyxl
import pytest

from halolith.errors import InputError
from halolith.formats.gauges import read_gauge_sheet, read_gauges, write_gauges
from halolith.v1.analysis_pb2 import Gauge

SHEET = """name,x1_nm,y1_nm,x2_nm,y2_nm,measured_nm,dose,defocus_nm
dense µ,1200,500,1400,500,71.25,1.05,-40
007,1200,2500.5,1200,2700,80.5,,0
not measured,0,0,100,0,,1,40
"""
GAUGES = [
    Gauge(name="dense µ", x1_nm=1200, y1_nm=500, x2_nm=1400, y2_nm=500, measured_nm=71.25, dose=1.05, defocus_nm=-40),
    Gauge(name="007", x1_nm=1200, y1_nm=2500.5, x2_nm=1200, y2_nm=2700, measured_nm=80.5),
    Gauge(name="not measured", x2_nm=100, dose=1, defocus_nm=40),
]
GERMAN = SHEET.replace(",", ";").replace(".", ",")


def read(tmp_path, saved):
    (path := tmp_path / "sheet.csv").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    return read_gauges(path)


@pytest.mark.parametrize(
    "saved",
    [
        SHEET,
        SHEET.encode("utf-8-sig"),
        SHEET.encode("cp1252"),
        SHEET.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1200", "1.200"),
        SHEET.replace("1200", '"1,200"').replace("007", '="007"').replace("-40", "−40"),
        "CD-SEM export, lot 12\n\n" + SHEET.replace("\n0", "\n,,,\n\n0").replace(",,1", ",N/A,1"),
        SHEET.replace("x1_nm", "X1 (nm)").replace("measured_nm", "CD").replace("defocus_nm", "Focus"),
        SHEET.replace("measured_nm", "CD [µm]").replace("71.25", "0.07125").replace("80.5", "80.5 nm"),
        SHEET.replace("\n", "\n-,-,-,-,-,-,-,-\n", 1),
        SHEET.replace("\n", ",remark\n"),
    ],
)
def test_a_sheet_reads_the_same_however_it_was_saved(tmp_path, saved):
    assert read(tmp_path, saved) == GAUGES


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (SHEET.replace("71.25", "7l.25"), r"line 2 \(dense µ\): measured_nm '7l.25' is not a number"),
        (SHEET.replace("71.25", "71,25"), "line 2 .* more cells than the header"),
        (SHEET.replace("1.05", "32").replace("80.5", "-3"), r"(?s)line 2 .* factor on the nominal.*line 3 .* above 0"),
        (SHEET.replace("0,0,100", "0,0,0"), "line 4 .* same point"),
        (SHEET.replace("1400", ""), "line 2 .* x2_nm is empty"),
        (SHEET[: SHEET.index(",80.5")], "line 3 .* cut short"),
        (SHEET.replace("007", '"007'), "line 3: a quotation mark is never closed"),
        (SHEET.replace("y2_nm", "height"), "line 1: the header lacks y2_nm"),
        (SHEET.replace("dose", "cd"), "two columns both give measured_nm"),
        ("x1;y1;x2;y2\n1.200;0;1.400;0\n", "thousands or decimals"),
        (SHEET.splitlines()[0], "no rows"),
        (b"PK\3\4....", "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0....", "save it as .xlsx"),
        ("x1,y1,x2,y2,Width,CD_Mean\n0,0,9,0,180,207\n", "Width or CD_Mean could be the measured width"),
        ("x1,y1,x2,y2,Mean CD (nm),Linewidth\n0,0,9,0,180,207\n", r"Mean CD \(nm\) and Linewidth"),
        ("x1,y1,x2,y2,CD,CD after develop\n0,0,9,0,180,207\n", "CD or CD after develop could be"),
        ("x1 y1 x2 y2 drawn cd dose\n0 0 9 0 207 1.05\n", "line 2: it has 6 cells under 7 heads"),
    ],
)
def test_a_bad_row_is_named(tmp_path, saved, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, saved)


def test_names_stay_text_in_a_spreadsheet_and_come_back_as_they_were(tmp_path):
    risky = ["=SUM(A1)", "+1", "-2", "@x", "007", "1e5", "3-4", "Mar-1", "TRUE", "'quoted"]
    gauges = [Gauge(name=name, x2_nm=1.5) for name in [*risky, 'a,"b"', "µ"]]
    write_gauges(path := tmp_path / "sheet.csv", gauges)
    cells = [row[0] for row in csv.reader(path.read_text("utf-8-sig").splitlines())]
    assert cells[1:] == [*(f"'{name}" for name in risky), 'a,"b"', "µ"]
    assert read_gauges(path) == gauges


def test_a_fuzzed_sheet_is_read_or_refused_and_never_crashes(tmp_path):
    chance, outcomes = random.Random(0), set()
    junk = [*(bytes([one]) for one in b'\0\xff\n\r",;.\t-e9 ='), b"1e999", b"nan", "µ٣²".encode(), b"\xef\xbb\xbf"]
    for _ in range(1500):
        data = bytearray(chance.choice([SHEET, GERMAN]).encode())
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 3)] = chance.choice(junk)
        try:
            outcomes.add(type(read(tmp_path, bytes(data))))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {list, InputError}


FEM = "name,x1,y1,x2,y2,{},{},CD\n{}a,0,0,400,0,{},{},210\nb,0,0,400,0,{},{},220\n"
EXPOSED = [
    Gauge(name=name, x2_nm=400, defocus_nm=focus, dose=dose, measured_nm=width)
    for name, focus, dose, width in (("a", -200, 1, 210), ("b", 100, 1.1, 220))
]


@pytest.mark.parametrize(
    ("cells", "nominal", "told"),
    [
        (("Focus", "Dose", "", -0.2, 1, 0.1, 1.1), None, "Focus as the defocus (µm, judging by its values)"),
        (("Focus (um)", "Dose (mJ/cm2)", "", -0.2, 20, 0.1, 22), 20, "(mJ/cm², over a nominal dose of 20)"),
        (("Defocus", "Exposure", "", -200, 20, 100, 22), 20, "Defocus as the defocus (nm); Exposure as the dose"),
        (("Focus offset [µm]", "energy_mJ", "", -0.2, 2, 0.1, 2.2), 2, "Focus offset [µm] as the defocus (µm)"),
        (("Focus", "Energy", ",nm,nm,nm,nm,µm,mJ/cm²,nm\n", -0.2, 20, 0.1, 22), 20, "Focus as the defocus (µm);"),
        (("Focus", "Energy", "", "-0.2 um", "20 mJ/cm2", "100 nm", "22 mJ/cm2"), 20, "mJ/cm²"),
        (("focus", "Dose (%)", "", -200, 100, 100, 110), None, "% of the nominal"),
        (("focus", "Dose (%)", "", -200, 0, 100, "+10"), None, "% off the nominal"),
    ],
)
def test_a_focus_exposure_sheet_is_read_in_its_own_units_and_says_which(tmp_path, cells, nominal, told):
    (path := tmp_path / "fem.csv").write_text(FEM.format(*cells))
    sheet = read_gauge_sheet(path, nominal)
    assert sheet.gauges == EXPOSED and told in sheet.columns


@pytest.mark.parametrize("head", ["Dose", "Exposure", "Energy (mJ/cm²)"])
def test_doses_that_are_no_factors_need_the_nominal_one(tmp_path, head):
    with pytest.raises(InputError, match="from 20 to 22: say with --nominal-dose"):
        read(tmp_path, FEM.format("Focus", head, "", 0, 20, 0, 22))


@pytest.mark.parametrize(
    ("saved", "warning"),
    [
        (FEM.format("Z", "dose", "", 1, 1, 2, 1), "the column Z looks like a dose or a focus"),
        (FEM.format("Energy", "dose", "", 20, 1, 22, 1.1), "the column Energy looks like"),
        (FEM.format("focus", "Exposure", "", 0, "A1", 0, "A2"), "the column Exposure looks like"),
        (SHEET + "Total,2400,3000,2700,3200,151.75,2.05,0\n", "the last row, Total, is taken for a summary"),
        (SHEET.replace("dense µ", "линия").encode("cp1251"), "not in UTF-8, so names such as 'ëèíèÿ'"),
    ],
)
def test_what_may_be_misread_gets_a_warning(tmp_path, caplog, saved, warning):
    assert read(tmp_path, saved) and warning in caplog.text


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {index}")
        sheet.sheet_state = "hidden" if index in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


TWO = [
    Gauge(name="a b", x2_nm=400, drawn_nm=180, measured_nm=207.125),
    Gauge(name="7", y1_nm=50, x2_nm=400, y2_nm=50, drawn_nm=200),
]
CELLS = [
    ["Name", "X1", "Y1", "X2", "Y2", "Drawn", "Measured"],
    ["a b", 0, 0, 400, 0, 180, 207.125],
    [7, 0, 50, 400, 50, 200],
]
LINED_UP = """Wafer 3, after develop

Gauge name   Base X (µm)   Base Y   Head X (µm)   Head Y   Drawn CD   CD mean
----------   -----------   ------   -----------   ------   --------   -------
a b          0             0        0,4           0        180        207,125

7            0             50       0,4           50       200        -
"""


@pytest.mark.parametrize(
    "saved",
    [
        "ID;BASE_X;BASE_Y;HEAD_X;HEAD_Y;DRAWN;CD_Mean;CD_3sigma\na b;0;0;400,0;0;180;207,125;2\n7;0;50;400;50;200;;\n",
        '# name x1 y1 x2 (nm) y2 drawn measured\n  "a b" 0 0 400.0 0 180 207.125\r\n7\t0 50 400 50 200 n/a\n',
        LINED_UP.encode("cp1252"),
        LINED_UP.encode("utf-16"),
        workbook(CELLS),
        workbook([["Notes"]], [["Wafer 3"], [], *([None, *row] for row in CELLS[:2]), [], [None, *CELLS[2]]]),
        workbook(CELLS[:2], CELLS, hidden=[0]),
    ],
    ids=range(7),
)
def test_workbooks_spaces_and_other_heads_are_read_as_people_save_them(tmp_path, saved):
    assert read(tmp_path, saved) == TWO


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (workbook(CELLS, CELLS), "sheets run 0, run 1: hide all but one"),
        (workbook([CELLS[0], [*CELLS[1][:-1], "=F2+20"]]), "line 2 .*'=F2\\+20' is not a number"),
    ],
    ids=["two tables", "a formula that was never worked out"],
)
def test_a_workbook_is_not_guessed_at(tmp_path, saved, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, saved)
