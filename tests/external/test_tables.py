"""Tables as people save them."""

import pytest

from sparsekalman.external.tables.named import read_table

PLAIN = "name,value,sd\ndébit,1234.5,0.25\nk,-0.001,2\n"


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = read_table(tmp_path / "t.csv", ("name", "value", "sd"), ("upper",))
    return [(row.cells["name"], row.number("value"), row.number("sd")) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("sd\n", "sd\n,m,m\n").encode() + b"# caf\xe9",
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        PLAIN.replace(",", "   "),
        PLAIN.replace("é", "e\u0301"),
        "sep=;\nWells, 2024;;\n\nSD;Name;note; VALUE \n0,25;débit;a, b;1.234,5\n;;;\n2;k;;\u22121E-3\n",
        'name,value,sd,\n"débit","1,234.5",.25,\n# checked\nname,value,sd,\nk , -1.0D-03 ,+2\n',
        'name,value,sd,note\ndébit,"1234,5","0,25","two\nlines"\nk,"-0,001",2\n',
    ],
)
def test_each_way_of_saving_gives_the_same_rows(tmp_path, content):
    assert read(tmp_path, content) == [("débit", 1234.5, 0.25), ("k", -0.001, 2)]


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("name,value,sd\na,1.234,1", 1.234),
        ("name;value;sd\na;1,234;0,5", 1.234),
        ("name;value;sd\na;1.234;1.000,5", 1234),
    ],
)
def test_the_rest_of_the_file_says_what_a_mark_means(tmp_path, content, value):
    assert read(tmp_path, content)[0][1] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;value;sd\na;1,234;1", "line 2: value is '1,234'.*Write 1234 or 1,2340"),
        ("name;value;sd\na;1.234;0,5", "line 2: value is '1.234'"),
        ("name,value,sd\na,1,5,2", "line 2: there are 4 cells.*decimal comma"),
        ("name,value,sd,upper,x\na,1,5,2,,", "line 2: there are 6 cells"),
        ("name,value,sd\na,1,1\n\na,2,1", "line 4: 'a' is repeated from line 2"),
        ("name,value,sd,Value\na,1,1,2", "two columns 'value'"),
        ("name,value,std\na,1,1", "no column 'sd'; the nearest is 'std'"),
        ("name,value,sd,upper bound\na,1,1,2", "'upper bound' would be passed over"),
        ("name,value,sd\na,5%,1", "line 2: value is '5%'"),
        ("name,value,sd\na,1,", "line 2: sd of 'a' is empty"),
        ('name,value,sd,note\na,1,1,"open\nb,2,1,\n', "line 2: a quote"),
        ("name,value,sd\n", "no rows"),
        ("a,1,1\n", "no header"),
        ("name,value,sd\nпоток,1,1".encode("cp1251"), "line 2: .*name its code page"),
        ("name,value,sd\na,1,1\nb,2,1\nTotal,3,2", "line 4: 'Total' is the sum"),
        (b"PK\x03\x04", "Save it as CSV"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_named_code_page_is_used_for_what_is_not_unicode(tmp_path):
    for encoding in ("cp1251", "utf-8"):
        (tmp_path / "t.csv").write_bytes("name,value\nпоток,1".encode(encoding))
        assert read_table(tmp_path / "t.csv", ("name", "value"), (), "cp1251")[0].cells["name"] == "поток"
