import gzip
import os

import pandas as pd
import pytest
from helpers import ILLNESS, loglik

import msmcanprog as mcp
from msmcanprog.base.files import csv_text, write_text

CLEAN = "id,age,state\n007,0,1\n007,1.5,2\n7,0,1\n7,2.25,3\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace("\n", ",,\n,,,,\n").encode(),
        CLEAN.replace(",", " , ").upper().encode(),
        CLEAN.replace(",1\n", ",1.0\n").encode(),
        f"Étude, 2020\n\n{CLEAN}".encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "visits.csv").write_bytes(content)
    expected = pd.DataFrame({"id": ["a", "a", "b", "b"], "age": [0, 1.5, 0, 2.25], "state": [1, 2, 1, 3]})
    assert loglik(ILLNESS, tmp_path / "visits.csv") == loglik(ILLNESS, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\nid,age,state\n\n1,0,1\n1,1,9\n", "subject 1, row 6:"),
        ("id,age,state\n1,0,1\n1,1,5,2\n", "row 3: 4 cells"),
        ('id,age,state\n1,0,"1\n1,1,2\n1,2,2\n', "row 2: a quotation mark"),
        ("id;age;state\n1;0;1\n1;1,250;2\n", "decimals or thousands"),
        ("id,age,age,state\n1,0,0,1\n", "2 columns are named 'age'"),
        ("", "empty"),
    ],
)
def test_errors_name_the_file_and_its_line(tmp_path, text, message):
    (tmp_path / "visits.csv").write_text(text)
    with pytest.raises(mcp.InputError, match=f"visits.csv.*{message}"):
        loglik(ILLNESS, tmp_path / "visits.csv")


def test_text_stays_text_in_a_csv():
    assert csv_text(pd.DataFrame({"=a": ["=1+1", "@x"], "b": [-1.5, None]})) == "'=a,b\n'=1+1,-1.5\n'@x,\n"


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    write_text(tmp_path / "fit.json", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_text(tmp_path / "fit.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
