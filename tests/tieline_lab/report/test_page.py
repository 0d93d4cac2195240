import re

from tieline_lab.report.page import Page, Section, Sheet
from tieline_lab.report.plots import plot

NAME = r"<b>$\bad$ & 東京</b>"


def test_names_stay_text_everywhere_and_nothing_is_fetched():
    def draw(axes, _):
        axes.plot([0, 1], label=NAME)
        axes.set_xticks([0], [NAME])

    parts = [NAME, [NAME], Sheet([[NAME], [NAME]], NAME), plot(NAME, [NAME], draw)]
    html = Page("title", NAME, [Section(NAME, parts)]).html()
    assert "<b>$" not in html
    assert html.count(r"&lt;b&gt;$\bad$ &amp; 東京&lt;/b&gt;") == 12
    assert not re.search(r'(src|href)="(?!#)', html)
