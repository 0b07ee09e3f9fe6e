"""CSV and TSV as people and spreadsheets save them."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.formats.cells import MAX_LINE
from beam_sketches.formats.readers import csv_rows
from beam_sketches.ingest.conventions import FILES
from beam_sketches.model.errors import InputError
from tests.formats.reading import bad_rows, notes, read

pytestmark = pytest.mark.usefixtures("any_blocks")

CLEAN = """\
time,op,item,value
10,insert,café,3
11,insert,007,1
12,insert,NA,2
13,forget,007,
14,insert,null,1
15,scale,café,0.5
"""
EVENTS = [
    bs.insert("café", 3, time=10),
    bs.insert("007", time=11),
    bs.insert("NA", 2, time=12),
    bs.forget("007", time=13),
    bs.insert("null", time=14),
    bs.contract("café", bs.scale(0.5), time=15),
]
LINES = CLEAN.splitlines()
BODY = CLEAN.partition("\n")[2]

VARIATIONS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big end first": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and a decimal comma": CLEAN.replace(",", ";").replace("0.5", "0,5"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "a line for Excel": "sep=;\n" + CLEAN.replace(",", ";"),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 3),
    "no last line end": CLEAN.rstrip(),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in LINES),
    "spaces after commas": CLEAN.replace(",", ", "),
    "title rows": "Weekly export\n\nMade on,2024-03-04\n" + CLEAN,
    "title rows from a sheet": "Weekly export,,,\n,,,\n" + CLEAN,
    "a title row with a column's name": "Item,all\n" + CLEAN,
    "blank lines first": "\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n12", "\n\n   \n,,,\n12") + ",,,\n\n",
    "trailing empty columns": CLEAN.replace("\n", ",,\n"),
    "a trailing comma on data only": LINES[0] + "\n" + BODY.replace("\n", ",\n"),
    "a trailing comma on the header only": LINES[0] + ",\n" + BODY,
    "a last value left out": CLEAN.replace("007,\n", "007\n"),
    "header case and spacing": " Time,OP ,Item , VALUE\n" + BODY,
    "header repeated": CLEAN.replace("\n12", f"\n{LINES[0]}\n12"),
    "columns in another order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in LINES),
    "another column, with line breaks": CLEAN.replace("\n", ',"a\nb, ""c"""\n'),
    "another column, with a stray quote": CLEAN.replace("\n", ',5" disk\n'),
    "operations in capitals": CLEAN.replace("forget", "FORGET").replace("insert", "Insert"),
    "operations among spaces": CLEAN.replace("forget", " forget "),
    "no word for insert": CLEAN.replace("insert", ""),
    "counts with a point": CLEAN.replace("café,3", "café,3.0"),
    "counts with an exponent": CLEAN.replace("café,3", "café, 0.3E+1"),
    "a forget with a stray value": CLEAN.replace("007,\n", "007,n/a\n"),
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_an_ordinary_variation_gives_the_clean_events(write, variation):
    assert read(write(VARIATIONS[variation])) == EVENTS


@pytest.mark.parametrize("name", ["events.txt", "events", "EVENTS.CSV", "events.tsv", "a [1] (copy)/é.csv"])
def test_a_table_is_known_under_any_name(write, name):
    assert read(write(CLEAN, name)) == EVENTS


def test_ordinary_rows_are_never_parsed_in_python(write, monkeypatch):
    monkeypatch.delattr(csv_rows._CsvTable, "row_by_row")
    assert read(write(VARIATIONS["all quoted"].replace("\n", "\r\n"))) == EVENTS


@settings(max_examples=60, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(items=st.lists(st.text('ab ,;"\n\ré', min_size=1, max_size=6), max_size=12))
def test_items_come_back_as_a_csv_writer_wrote_them(write, items):
    text = io.StringIO()
    csv.writer(text).writerows([("op", "item"), *(("insert", item) for item in items)])
    assert read(write(text.getvalue())) == [bs.insert(item) for item in items]


def test_a_guessed_code_page_is_remarked_on(write):
    assert "Windows-1252" in notes(write(CLEAN.encode("cp1252")))[0]
    assert notes(write(CLEAN)) == []


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("カタログ表", "cp932"), ("서울", "cp949")]
)
def test_other_code_pages_need_the_flag(write, word, encoding):
    path = write(f"op,item\ninsert,a\ninsert,{word}\n".encode(encoding))
    with pytest.raises(InputError, match=r"events.csv: line 3 is not UTF-8.*--encoding"):
        read(path)
    assert read(path, encoding=encoding) == [bs.insert("a"), bs.insert(word)]


def test_a_stray_byte_in_utf8_is_a_bad_row(write):
    path = write("item\ncafé\n".encode() + "naïve\n".encode("cp1252") + b"tea\n")
    assert [(row.row, "--encoding" in row.cause) for row in bad_rows(path)] == [(3, True)]
    assert read(path, keep_going=True) == [bs.insert("café"), bs.insert("tea")]


def test_utf16_cut_in_a_character_is_an_error(write):
    with pytest.raises(InputError, match="not utf-16 text"):
        read(write(CLEAN.encode("utf-16")[:-3]))


@pytest.mark.parametrize("delimiter", ",;\t")
def test_columns_by_number_need_no_header(write, delimiter):
    path = write(BODY.replace(",", delimiter))
    assert read(path, time="1", op="2", item="3", value="4") == EVENTS
    assert "first line is read as data" in notes(path, item="3")[0]


def test_columns_by_number_pass_over_a_standard_header(write):
    assert read(write(CLEAN), item="3") == EVENTS


def test_two_possible_delimiters_need_the_flag(write):
    path = write("a;1,5\nb;2,5\n")
    with pytest.raises(InputError, match="--delimiter"):
        read(path, item="1")
    assert read(path, item="1", delimiter=";") == [bs.insert("a"), bs.insert("b")]


def test_columns_and_operations_in_the_users_words(write):
    path = write("User ID,Action,value\nann,clicked,9.99\nann,Erased,\nbo,deleted,\n")
    events = read(path, item="user_id", op="action", value="", forget_when=("deleted", "erased"))
    assert events == [bs.insert("ann"), bs.forget("ann"), bs.forget("bo")]


def test_a_column_that_was_probably_meant_is_remarked_on(write):
    path = write("item,Action\na,forget\n")
    (note,) = notes(path)
    assert "the column 'Action' is not used; --op" in note
    assert notes(path, op="action") == notes(path, op="") == notes(path, group="action") == []


def test_a_column_named_for_one_role_has_no_other(write):
    assert read(write("value\nred\n"), item="value") == [bs.insert("red")]


@pytest.mark.parametrize(
    ("content", "layout", "message"),
    [
        ("user,kind\nann,item\nbo,sale\n", {}, "no column 'item'; the columns are 'user', 'kind'. .* --item"),
        ("user;kind\nann;x\n", {}, "the columns are 'user', 'kind'"),
        ("item,kind\na,b\n", {"op": "action"}, "no column 'action'; the columns are 'item', 'kind'"),
        ("item,kind\na,b\n", {"forget_when": ("b",)}, "no column 'op'"),
        ("a,b\nc,d\n", {"item": "3"}, "no column '3'; the columns are '1', '2'"),
        ("item,item\na,b\n", {}, "2 columns are named 'item'"),
    ],
)
def test_a_missing_column_lists_those_present(write, content, layout, message):
    with pytest.raises(InputError, match=message):
        read(write(content), **layout)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("16,remove,a,1", "unknown operation 'remove'.*--forget-when"),
        ("16,insert,,1", "no item"),
        ("16,insert,a,-1", "0 or more"),
        ("16,insert,a,1.5", "whole number"),
        ("16,insert,a,NaN", "'NaN' is not a number"),
        ("16,insert,a,lots", "'lots' is not a number"),
        ("16,insert,a,9223372036854775808", "at most"),
        ("16,scale,a,2", "must lie in"),
        ("16,cap,a,", "needs its argument"),
        (",insert,a,1", "no time"),
        ("Total,,a,7", "'Total' is not a time"),
        ("16,insert", "2 cells where the table has 4"),
        ("16,insert,a,b,1", "5 cells where the table has 4"),
        ('16,insert,"a,1', "quote opens on this line"),
    ],
)
def test_a_bad_row_is_named_or_set_aside(write, row, cause):
    path = write('"A title\non two lines"\n' + CLEAN + f'\n{row}\n17,insert,"z",1\n')
    with pytest.raises(InputError, match=f"events.csv, line 11: .*{cause}"):
        read(path)
    assert [(bad.row, bad.text) for bad in bad_rows(path)] == [(11, row)]
    assert read(path, keep_going=True) == [*EVENTS, bs.insert("z", time=17)]


def test_a_quote_open_at_the_end_is_a_bad_row(write):
    assert [row.row for row in bad_rows(write('item\na\n"b\n'))] == [3]


@pytest.mark.parametrize("content", ["", "\n \n", "time,op,item\n", "\ufeff"])
def test_a_file_with_no_rows_has_no_events(write, content):
    assert read(write(content)) == []


@pytest.mark.parametrize("any_blocks", ["one block"], indirect=True)
def test_limits(write):
    assert read(write(f"item\n{'x' * FILES.longest_item}\n")) == [bs.insert("x" * FILES.longest_item)]
    with pytest.raises(InputError, match="line 2: the item is longer than the limit of 64 KB"):
        read(write(f"item\n{'x' * (FILES.longest_item + 1)}\n"))
    with pytest.raises(InputError, match="line 3 is longer than the limit of 16 MB"):
        read(write(f"item\na\n{'x' * (MAX_LINE + 1)}\n"))
    with pytest.raises(InputError, match="line 3 opens a quote that is not closed within 16 MB"):
        read(write('item\na\n"' + ("x" * 1023 + "\n") * (MAX_LINE // 1024 + 1)))
