import numpy as np
import pytest

from mtl_search.core.errors import InputError
from mtl_search.tabular.files.cells import Format
from mtl_search.tabular.files.columns import ColumnReader, Labels
from mtl_search.tabular.files.delimited import parse_delimited
from tests.support.tables import as_text

NAN = float("nan")


def read(cells, *, beside="1", delimiter=";", declared=None, **written):
    text = as_text([["x", "other"], *([cell, beside] for cell in cells)], delimiter=delimiter)
    return ColumnReader(parse_delimited(text, "t.csv", ["x"], Format()), Format(**written)).read(
        "x", declared
    )


@pytest.mark.parametrize(
    ("cells", "context", "expected"),
    [
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1.234", "0,5"], {}, [1234, 0.5]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,234", "1,234,567", "12,34,567"], {}, [1234, 1234567, 1234567]),
        (["1.234", "7"], {"beside": "0,5"}, [1234, 7]),
        (["1.234", "7"], {"beside": "0.5"}, [1.234, 7]),
        (["1,234", "7"], {"beside": "0.5"}, [1234, 7]),
        (["1.234", "7"], {"delimiter": ","}, [1.234, 7]),
        (["1.234", "7"], {"decimal": ","}, [1234, 7]),
        (["1,234", "7"], {"decimal": ","}, [1.234, 7]),
        (["1,234", "7"], {"decimal": "."}, [1234, 7]),
        (["−5", "(6.5)", "7-", "+8", ".5", "1e-4"], {}, [-5, -6.5, -7, 8, 0.5, 1e-4]),
        (["12 %", "0,5%", "-"], {}, [12, 0.5, NAN]),
        (["-$5", "$1,000.50"], {}, [-5, 1000.5]),
        (["1", "None", "NA", "?", "", "#DIV/0!"], {}, [1, NAN, NAN, NAN, NAN, NAN]),
        (["1", "-999,0", "n.d.", "inf"], {"missing": ["-999", "n.d.", "inf"]}, [1, NAN, NAN, NAN]),
    ],
)
def test_numbers(cells, context, expected):
    np.testing.assert_array_equal(read(cells, **context), expected)


@pytest.mark.parametrize(
    ("cells", "context", "message"),
    [
        (["7", "1.234"], {}, "line 3.*could mean 1.234 or 1234.*decimal"),
        (["7", "1,234"], {"delimiter": ","}, "line 3.*could mean 1234 or 1.234"),
        (["1.5", "2,5", "3.5"], {}, "line 3.*'2,5' has another decimal mark than '1.5' on line 2"),
        (["1", "1.5"], {"decimal": ","}, "line 3.*not a number under `decimal"),
        (["1", "2", "three", "4"], {}, "line 4.*'three' is not one.*missing.*category"),
        (["n.d."] * 9 + ["1", "2"], {}, "line 2.*'n.d.' is not one"),
        (["0"] * 9 + ["yes", "no"], {}, "line 11.*'yes' is not one"),
        (["5 kg", "6 kg", "7 g", "8"], {"declared": "number"}, "'5 kg' is not one"),
        (["5%", "0.06", "0.07"], {}, "'5%' is not one"),
        (["1", "-inf"], {}, "line 3.*infinite"),
        (["1", "1e999"], {}, "line 3.*infinite"),
    ],
)
def test_doubt_is_refused(cells, context, message):
    with pytest.raises(InputError, match=message):
        read(cells, **context)


@pytest.mark.parametrize(
    ("cells", "declared", "expected"),
    [
        (["Na", "K", "none", "-", "NA", " K"], None, ["Na", "K", "none", "-", None, "K"]),
        (["TRUE", "False", "true"], None, ["true", "false", "true"]),
        (["ford", "fiat", "500"], None, ["ford", "fiat", "500"]),
        (["1", "2.0", "2", "3+", "007"], "category", ["1", "2", "2", "3+", "007"]),
    ],
)
def test_labels(cells, declared, expected):
    labels = read(cells, declared=declared)
    assert isinstance(labels, Labels)
    assert [[*labels.names, None][code] for code in labels.codes] == expected
