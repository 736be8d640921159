import pytest

from rangefeed.config.errors import UserError
from rangefeed.files.tables.csv_tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return read_table(path, ["row1", "column1"], print)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "id,row1,column1\n007,1234.5,-2.125",
        "id;row1;column1\r\n007;1234,5;-2,125\r\n",
        "id;row1;column1\r007;1.234,5;−2,125\r",
        "id;row1;column1\n007;1\u00a0234,5;-2,125\n",
        "id;row1;column1\n007;1234.5;-2.125\n",
        "id\trow1\tcolumn1\n007\t1.2345E+03\t-2.125\n",
        "id,row1,column1\n007,\uff11234\uff0e5,\uff0d2.125\n",
        "sep=:\nid:row1:column1\n007:1234.5:-2.125\n",
        'id,row1,column1\n"007", "1,234.5","-2.125"\n',
        'id,row1,column1\n007,"1234,5","-2,125"\n',
        "Survey, day 2\n\n,Column 1, ID ,ROW_1,,\n,,,,,\n,-2.125,007 , 1234.5,,\n\n# end\n",
        'id,note,row1,column1\n007,"two\nlines",1234.5,-2.125\nid,note,row1,column1\n',
    ],
)
def test_reads_what_spreadsheets_save(read, text, encoding):
    assert [(row.label, row.numbers) for row in read(text, encoding)] == [("007", (1234.5, -2.125))]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("b,x,2", "row1 is 'x', not a number"),
        ("b,nan,2", "not a number"),
        ("b,1e999,2", "not a number"),
        ("b,1_0,2", "not a number"),
        ("b,.,2", "not a number"),
        ("b,1", "column1 is empty"),
        ("b,1,5,2,5", "5 cells under 3 headings"),
        ('"b,1,2', "row1 is empty"),
        ('b,"1,234",2', "could be thousands"),
    ],
)
def test_a_bad_row_has_its_line_and_costs_no_other(read, line, problem):
    before, bad, after = read(f"id,row1,column1\na,1,2\n\n{line}\nc,3,4\n")
    assert (before.numbers, after.numbers) == ((1, 2), (3, 4))
    assert bad.line == 4
    assert problem in bad.problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column named row1, column1"),
        ("title\nid,row1,col\n", "line 2: no column named column1"),
        ("row1,Row 1,column1\n", "two columns are named row1"),
    ],
)
def test_names_what_the_header_lacks(read, text, message):
    with pytest.raises(UserError, match=message):
        read(text)


def test_one_odd_number_does_not_change_how_the_rest_are_read(read):
    rows = read("row1;column1\n381,125;12.5\n100,250;7,500\n")
    assert [row.numbers for row in rows] == [(381.125, 12.5), (100.25, 7.5)]


@pytest.mark.parametrize("text", ["1,600\t2.5\n7\t0.25", "1.600\t2,5\n7\t0,25"])
def test_thousands_are_read_where_other_numbers_show_the_decimal_mark(read, text):
    assert [row.numbers for row in read(f"row1\tcolumn1\n{text}")] == [(1600, 2.5), (7, 0.25)]


@pytest.mark.parametrize(
    "text",
    [
        "Point ID,row1,col1\np,1,2\nq,3,4",
        "Image ID,Name,ROW1 (px),Col_1 [pixels]\nx,p,1,2\nx,q,3,4",
        "name,row1,column1,ID\na,1,2,p\nb,3,4,q",
        "row1,column1,,Bezeichnung\n1,2,,p\n3,4,,q",
    ],
)
def test_ids_are_kept_under_any_heading(read, text):
    assert [(row.label, row.numbers) for row in read(text)] == [("p", (1, 2)), ("q", (3, 4))]


def test_windows_1252_is_read_with_a_notice(read, capsys):
    assert read("id,row1,column1\nMüller €,1,2", "cp1252")[0].label == "Müller €"
    assert "read as Windows-1252" in capsys.readouterr().out
    with pytest.raises(UserError, match="line 2: not UTF-8"):
        read("id,row1,column1\n点、,1,2", "shift_jis")


@pytest.mark.parametrize(
    ("text", "height"),
    [
        ("LAT,Alt\n45,100", 100),
        ("Latitude (°),height (m)\n45,100", 100),
        ("lat_deg,alt (ft)\n45,100", 30.48),
        ("lat [rad],ALT_FT\n0.7853981634,100", 30.48),
        ("lat,alt\ndeg,ft\n45,100", 30.48),
        ("lat,lat_sigma,alt (ft),height,alt_error\n45,1,2,100,3", 100),
    ],
)
def test_other_names_and_units(tmp_path, text, height):
    (tmp_path / "t.csv").write_text(text)
    (row,) = read_table(tmp_path / "t.csv", ["latitude", "height"], pytest.fail)
    assert row.numbers == pytest.approx((45, height))


@pytest.mark.parametrize("heading", ["alt (fathoms)", "alt (m MSL)", "height_agl", "alt_m (ft)"])
def test_a_unit_that_cannot_be_converted_is_refused(tmp_path, heading):
    (tmp_path / "t.csv").write_text(f"{heading}\n100")
    with pytest.raises(UserError, match="give height in m above the WGS84 ellipsoid"):
        read_table(tmp_path / "t.csv", ["height"], pytest.fail)
