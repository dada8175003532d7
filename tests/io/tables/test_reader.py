import numpy as np
import pytest

from bayes_ij import IJWarning, InputError
from bayes_ij.io.tables.reader import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def test_the_index_holds_the_files_row_numbers(read):
    table = read('Survey\n\nname,x,y\n"two\nlines",1,2.5\n\nb,2,NA\n')
    assert list(table.index) == [4, 7]
    assert table["x"].dtype == np.int64 and list(table["name"]) == ["two\nlines", "b"]
    np.testing.assert_array_equal(table["y"], [2.5, np.nan])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;x\nu;1,5\nv;-2\n", [1.5, -2]),
        ("a;x\nu;1.234,5\nv;2\n", [1234.5, 2]),
        ("a;x\n0,5;1.234\n1;2\n", [1234, 2]),
        ("a;x\n0.5;1.234\n1;2\n", [1.234, 2]),
        ('a,x\nu,"1,234.5"\nv,2\n', [1234.5, 2]),
        ('a,x\nu,"1,5"\nv,2\n', [1.5, 2]),
        ("a,x\nu,1 234\nv,\u22122e0\n", [1234, -2]),
        ("a,x\nu,TRUE\nv,false\n", [True, False]),
        ("x\n1.234\n2\n", [1.234, 2]),
    ],
)
def test_spellings_of_numbers(text, expected, read):
    assert list(read(text)["x"]) == expected


@pytest.mark.parametrize("text", ["a;x\nu;1.234\nv;2\n", "a\tx\nu\t1,234\nv\t2\n"])
def test_an_ambiguous_number_stays_text(text, read):
    assert read(text)["x"].iloc[1] == "2"


def test_labels_that_look_like_numbers_are_not_merged(read):
    assert list(read("x\n007\n7\n")["x"]) == ["007", "7"]
    assert read("x\n12345678901234567890\n12345678901234567891\n")["x"].nunique() == 2
    with pytest.warns(IJWarning, match="'1.1' and '1.10'"):
        assert list(read("x\n1.1\n1.10\n", labels=["x"])["x"]) == ["1.1", "1.10"]
    with pytest.warns(IJWarning, match="'Oslo' and 'oslo'"):
        assert read("x\nOslo\noslo\n", labels=["x"])["x"].nunique() == 2


def test_whole_numbers_saved_as_floats_sort_as_numbers(read):
    assert list(read("x\n2.0\n10.0\n", labels=["x"])["x"]) == [2, 10]


def test_namibia_is_a_country(read):
    with pytest.warns(IJWarning, match="Namibia"):
        assert list(read("country,x\nNA,1\nZA,2\n")["country"]) == ["NA", "ZA"]


def test_one_label_reads_the_same_in_every_encoding(read):
    mixed = "x\nZürich\n".encode() + "Zürich\n".encode("cp1252") + "Zu\u0308rich\n".encode()
    with pytest.warns(IJWarning, match="Windows-1252"):
        assert list(read(mixed)["x"]) == ["Zürich"] * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("x,x\n1,2\n", "several columns named x"),
        ("x,y\n1,2\n1,2,3\n1,2\n", "more cells: 3"),
        ("x\n1,5\n2,5\n3,5\n", "more cells|no header"),
        ('x,y\n1,2\n1,"a\n2,b\n', "Row 3 .* never closes"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted Excel"),
        (b"PK\x03\x04 and no more", "damaged"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_what_is_not_a_table_is_refused(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)
