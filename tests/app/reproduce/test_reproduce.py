import re
from pathlib import Path

import pytest

from maintgym.reproduce import darendeliler, findings, papers, zhu
from support import ROOT, command


def judged(printed, best=None, simulated=(7.0, 0.01)):
    return findings.judge(
        "", "", printed, 7.0, last_digit=0.01, simulate=lambda: simulated, reason="why", best=best
    )


def test_verdicts_follow_from_the_numbers():
    assert judged(7.005).verdict == judged(7.005, best=6.995).verdict == findings.AGREES
    assert judged(7.005, best=6.9).verdict == findings.CHEAPER
    assert (judged(6.5).verdict, judged(6.5).backed) == (findings.DIFFERS, True)
    assert judged(6.5, simulated=(6.5, 0.01)).backed is False


def test_a_table_numbers_each_remark_once_and_marks_what_simulation_does_not_back():
    found = [judged(7.0), judged(6.5), judged(6.5, simulated=(6.5, 0.01))]
    lines = findings.tables({"paper": found}, {"paper": "Citation"}).splitlines()
    backed, unbacked = (line for line in lines if "differs [1]" in line)
    assert backed.rstrip().endswith("7 ± 0.01")
    assert unbacked.rstrip().endswith("6.5 ± 0.01 (not backed)")
    assert [line.strip() for line in lines if "why" in line] == ["[1] why"]


def test_a_paper_is_picked_by_author_or_model_and_slow_ones_only_by_name():
    assert papers.select("Zhu") == papers.select("age-rescheduling") == {"zhu": zhu}
    assert list(papers.select(None)) == ["darendeliler", "zhu", "rasay", "noori"]
    assert list(papers.select("crack-growth")) == ["leroy"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "figures"),
    [
        ("darendeliler", 0),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [("zhu", 0), ("rasay", 3), ("noori", 5)]
        ),
    ],
)
def test_the_docs_give_the_computed_verdicts_and_simulation_backs_ours(paper, figures, monkeypatch):
    monkeypatch.setattr(zhu, "EPISODES", 20_000)
    monkeypatch.setattr(darendeliler, "OWN_DEMANDS", 3)  # no verdict depends on their number
    result = command("reproduce", paper, "--json").json["papers"][paper]
    row = re.search(rf"^\| `{paper}` \|(.*)\|$", (ROOT / "docs" / "papers.md").read_text(), re.M)[1]
    assert list(result["verdicts"].values()) == [int(cell) for cell in row.split("|")]
    assert all(
        found["backed"] for found in result["findings"] if found["verdict"] == findings.DIFFERS
    )
    assert len(list(Path().glob("reproduction/*.png"))) == figures
