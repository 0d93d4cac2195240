import csv
import io
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from adapters.spreadsheet import csv_text


def test_numbers_stay_numbers_and_plain_text_stays_as_it_is():
    row = ["Süd-Ost", Decimal("-0.50"), -1.25, -0.0, 1e-5, 3, True]
    assert csv_text([row]) == "Süd-Ost,-0.50,-1.25,0.0,0.00001,3,yes\r\n"
    assert csv_text([row[:3]], decimal_comma=True) == "Süd-Ost;-0,50;-1,25\r\n"


@given(st.text('=+-@,;"\t a1', max_size=8), st.booleans(), st.sampled_from(",;\t"))
def test_text_is_no_formula_whichever_separator_reads_it(text, decimal_comma, separator):
    written = csv_text([["day", text]], decimal_comma=decimal_comma)
    (cells,) = csv.reader(io.StringIO(written), delimiter=separator)
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
