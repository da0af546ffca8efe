"""The file of `--views`, as people type it and as programs save it."""

import pytest

from polytomo import InputError
from polytomo_cli.view_list import read_views

VIEWS = [0, 3, 4, 5, 12]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "views.txt").write_bytes(text.encode(encoding))
    return sorted(read_views(tmp_path / "views.txt"))


@pytest.mark.parametrize(
    "text",
    [
        "0\n3\n4\n5\n12\n",
        "12\r\n0\r\n\r\n3\r\n4\r\n5",
        "0, 3-5, 12",
        "12,0,3 – 5",
        "0 3:6 12:13:4  # breath hold 2",
        "0;3;4\n5;12;\n;;\n",
        "[\n  0,\n  3, 4, 5,\n  12\n]",
        '{"views": [0, 3, 4, 5, 12]}',
        "views: 0, 3 to 5\n12",
        "0.000000000000000000e+00\n3.0\n4.0\n5.0\n1.200000000000000000e+01\n",
        "Good views, scan 3\n\nview\n0\n3\n4\n5\n12\n",
        'sep=;\n"phase";"View"\n"0,1";"0"\n"0,2";"3"\n"0,3";"4"\n"0,2";"5"\n"0,1";"12"\n',
        ",view\n0,0\n1,3\n2,4\n3,5\n4,12\n",
        "file\tindex\tview no.\na.tif\t0\t0\nb.tif\t1\t3\nc.tif\t2\t4\nd.tif\t3\t5\ne.tif\t4\t12\n",
        "View #,angle\n0,0\n3,30\n4,40\n5,50\n12,120\n",
        "View #  angle\n0  0\n3  30\n4  40\n5  50\n12  120\n",
        "#,view\n1,0\n2,3\n3,4\n4,5\n5,12\n",
        "label,view\nrun #1,0\nrun #1,3\nrun #2,4\nplain,5\nrun #2,12\n",
        "index,note,view\n1,run #7,0\n2,run #7,3\n3,,4\n4,run #8,5\n5,run #8,12\n",
        "phase,label,view\n0.1,a#1,0\n0.2,a#2,3\n0.1,a#3,4\n0.2,a#4,5\n0.1,a#5,12\n",
        "# view,angle\n0,0.0\n#1,10.0\n3,30.0 # again, slower\n4,40.0\n5,50.0\n12,120.0\n",
        "note;view\nfirst;0\nbreath hold;3-5\nlast;12:13\n",
        "view,,\n0,,\n3,,\n4,,\n5,,\n12,,\n,,\n",
        "# the views that we kept\n0 3 4 5 12\n",
    ],
)
def test_every_spelling_gives_the_same_views(tmp_path, text):
    assert read(tmp_path, text) == VIEWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_give_the_same_views(tmp_path, encoding):
    assert read(tmp_path, "Ansichten für die Hüfte\r\n0\r\n3-5\r\n12\r\n", encoding) == VIEWS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("view\n", "lists no views"),
        ("0\n1O\n12", "line 2: '1O'"),
        ("O, 3, 4\n5", "line 1: 'O'"),
        ("0\n-3", "line 2: '-3'"),
        ("0\n2.5", "line 2: '2.5'"),
        ("9-3", "rising range"),
        ("999\n1,027\n", "line 2: the numbers do not rise"),
        ("998 999 1,000", "line 1: the numbers do not rise"),
        ("999\n1.000\n", "may be 1 or 1000"),
        ("0,10\n1,13\n2,17\n", "may be a table"),
        ("view,use\n0,1\n1,0\n2,1\n", "'use' marks some views"),
        ("view,frame\n0,5\n1,6\n", "both 'view' and 'frame'"),
        ("view,keep\n0,y\n1,n\n2,y\n", "'keep' marks some views"),
        ("view;note\n0;\n1;x\n2;\n", "'note' marks some views"),
        ("view,comment\n0,fine\n1,moved: skip\n", "'comment' marks some views"),
        ("view,exclude\n4,1\n7,1\n", "'exclude' marks some views"),
        ("view,quality\n0,sharp\n1,blurred\n2,sharp\n", "'quality' is not understood"),
        ("view,count\n10,5\n30,8\n", "'count' is not understood"),
        ("first,last\n0,10\n20,30\n", "none of the columns 'first', 'last'"),
        ("first last\n10 19\n", "none of the columns"),
        ("# start stop\n0 10\n20 30\n", "none of the columns"),
        ("0,10\n20,30\n", "two numbers on each line"),
        ("view,angle\n0,7,25\n30,45,50\n", "not as many columns"),
        ("view,angle\n0,0\n1,7,5\n2,15\n", "line 3: .* does not fit"),
        ("view,angle\n0,0\n,7\n2,15\n", "line 3: .* does not fit"),
        ("label,view\nfirst,0\n#2,3\nthird,4\n", "line 3: it may be a comment or a row"),
        ("Bad views\n3\n4\n", "views to leave out"),
        ('{\n"exclude": [\n3,\n4\n]\n}', "views to leave out"),
        ("angle (deg)\n0\n2\n4\n", "heads no list of views"),
        ("0-999999999", "more than"),
    ],
)
def test_an_unclear_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
