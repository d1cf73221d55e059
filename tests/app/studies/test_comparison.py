import re

import pytest

from maintgym import InputError, compare, exact
from maintgym.explain import text


@pytest.mark.slow
def test_users_text_stays_text():
    name = "<script>$\\bad$[/red]"
    result = compare("lot-sizing", {name: lambda seen: 0}, episodes=100)
    page = result.report("page.html").read_text()
    assert name in str(result)
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}


def test_text_that_a_spreadsheet_would_run_is_quoted_and_a_number_is_not():
    assert text.to_csv([{"name": "=1+1", "cost": -1}]) == "name,cost\n'=1+1,-1\n"


def test_rules_are_scored_as_they_play():
    result, rule = (
        compare("age-rescheduling", episodes=100),
        exact.tune("age-rescheduling", "retry"),
    )
    assert result["retry"].cost == exact.evaluate("age-rescheduling", rule).cost != rule.cost
    assert result["retry"].parameters == rule.parameters


def test_a_name_cannot_hide_a_rule():
    with pytest.raises(InputError, match="already names a row"):
        compare("lot-sizing", {"separate": lambda seen: 0})
