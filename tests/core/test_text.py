import codecs
import gzip
import random

import pytest

from mtl_search.cli.studies import load_with_notes
from mtl_search.core.errors import InputError
from mtl_search.core.text import decode_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_with_or_without_a_mark(encoding):
    text = "größe,名前\n1,2\n"
    assert decode_text(text.encode(encoding), "f") == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name: Größe\n", "cp1252"),
        ("ü", "cp1252"),
        ("año,€,°C,m³,µg\nSão João,créée,“là”,£5\n", "cp1252"),
        ("город,вес\n" + "Москва,1\n" + "Новосибирск,2\n" + "1,2\n" * 500, "cp1251"),
        ("miasto\nŁódź\nWrocław\nBiałystok\n", "cp1250"),
        ("名前,年齢\nたなか,3\nすずき,4\n", "cp932"),
        ("name: 空气质量\n", "gbk"),
        ("性别,年龄,收入\n", "gbk"),
        ("name: 주택가격\n", "cp949"),
        ("name: 多任務學習\n", "cp950"),
    ],
)
def test_windows_code_pages(text, encoding):
    assert decode_text(text.encode(encoding), "f") == text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_line_ends(end):
    assert decode_text(f"a{end}{end}b{end}".encode(), "f") == "a\n\nb\n"


def test_a_declared_encoding_outranks_detection_but_not_a_mark():
    assert decode_text("Plzeň".encode("cp1250"), "f", "cp1250") == "Plzeň"
    assert decode_text(codecs.BOM_UTF8 + "Plzeň".encode(), "f", "cp1250") == "Plzeň"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (random.Random(0).randbytes(4000), None, "binary"),
        (bytes(100), None, "binary"),
        (gzip.compress(b"a,b"), None, "gzip"),
        (b"PK\x03\x04rest", None, "workbook"),
        ("Köln\nSão Paulo\n".encode() + b"caf\xe9\n", None, "line 3: byte 0xE9"),
        (b"a,b\n" * 50 + b"c\x00", None, "line 51: found a zero byte"),
        (b"abc", "klingon", "'klingon' is not a text encoding"),
        (b"a\n\xe4", "utf-8", "line 2"),
    ],
    ids=range(8),
)
def test_refusals_name_the_file_and_the_cause(data, encoding, message):
    with pytest.raises(InputError, match=f"^my.csv.*{message}"):
        decode_text(data, "my.csv", encoding)


@pytest.mark.parametrize("encoding", ["gbk", "utf-8", "utf-16"])
def test_a_studys_guessed_code_page_is_named(tmp_path, capsys, encoding):
    file = tmp_path / "study.yaml"
    file.write_bytes("name: 空气质量\nproblem: {kind: digits}\nepochs: 4\n".encode(encoding))
    assert load_with_notes(str(file), None).study.name == "空气质量"
    said = capsys.readouterr().err
    assert "guessed to be gb18030, which gives '空气质量'" in said if encoding == "gbk" else said == ""
