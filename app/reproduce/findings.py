"""A printed figure beside ours, with a verdict that follows from the numbers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial

from maintgym.envs.core.fields import PlainData
from maintgym.explain import text

AGREES = "agrees"
CHEAPER = "we found a cheaper policy"
DIFFERS = "differs"
UNPUBLISHED = "inputs unpublished"
VERDICTS = (AGREES, CHEAPER, DIFFERS, UNPUBLISHED)

BACKING_STDERRS = 4
"""A simulation backs our figure if it is within this many standard errors."""
ROUNDING = 1e-9
"""Two costs that differ by less than this share are the same but for rounding."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One result as a paper prints it and as we compute it."""

    table: str
    """The title of the table that it is shown in."""
    case: str
    """The label of its row."""
    printed: float | str
    ours: float | str
    verdict: str
    """One of `VERDICTS`."""
    remark: str = ""
    simulated: tuple[float, float] | None = None
    """Where figures differ, a simulation of ours: its mean and standard error."""
    backed: bool | None = None
    """Whether that is within 4 standard errors of ours. It is True if ours is that simulation."""


def judge(
    table: str,
    case: str,
    printed: float,
    ours: float,
    *,
    last_digit: float,
    simulate: Callable[[], tuple[float, float]],
    reason: str,
    best: float | None = None,
    best_policy: str = "",
) -> Finding:
    """Compare a printed figure with our exact one, and check ours by simulation if they differ.

    Args:
        table: The title of the finding's table.
        case: The label of its row.
        printed: The paper's figure.
        ours: Our figure for the printed policy.
        last_digit: One unit of the last printed digit. Figures this close agree.
        simulate: Returns a simulated estimate of `ours`, and its standard error.
        reason: What to remark if the figures differ.
        best: The cost of the same rule as we tune it, if we do.
        best_policy: The parameters of that tuned rule, in words.

    Returns:
        The finding.
    """
    found_cheaper = best is not None and best < ours - last_digit
    tuned_remark = f"Tuned: {best:.4g} at {best_policy}." if found_cheaper else ""
    finding = partial(Finding, table=table, case=case, printed=printed, ours=ours)
    if abs(ours - printed) <= last_digit:
        return finding(verdict=CHEAPER if found_cheaper else AGREES, remark=tuned_remark)

    mean, stderr = simulate()
    return finding(
        verdict=DIFFERS,
        remark=f"{reason} {tuned_remark}".strip(),
        simulated=(mean, stderr),
        backed=abs(mean - ours) <= BACKING_STDERRS * stderr + ROUNDING * abs(ours),
    )


def verdict_on_costs(excess: float, margin: float) -> str:
    """Return the verdict on a policy of ours that costs `excess` more than a printed one."""
    if abs(excess) <= margin:
        return AGREES
    return CHEAPER if excess < 0 else DIFFERS


def to_dict(results: Mapping[str, Sequence[Finding]], citations: Mapping[str, str]) -> PlainData:
    """Return the papers' findings as data for JSON. Both arguments are by the paper's name."""
    papers = {
        name: {
            "citation": citations[name],
            "verdicts": _count_verdicts(findings),
            "findings": [asdict(finding) for finding in findings],
        }
        for name, findings in results.items()
    }
    return {"papers": papers}


def tables(results: Mapping[str, Sequence[Finding]], citations: Mapping[str, str]) -> str:
    """Return the papers' findings as tables of text, followed by a count of their verdicts."""
    parts = []
    for name, findings in results.items():
        parts.append(f"== {citations[name]}")
        for title in dict.fromkeys(finding.table for finding in findings):
            parts.append(_table(title, [finding for finding in findings if finding.table == title]))

    summary = [
        [name, *map(str, _count_verdicts(findings).values())] for name, findings in results.items()
    ]
    parts.append(text.table("== Summary", ["paper", *VERDICTS], summary))
    return "\n\n".join(parts)


def _count_verdicts(findings: Sequence[Finding]) -> dict[str, int]:
    counts = Counter(finding.verdict for finding in findings)
    return {verdict: counts[verdict] for verdict in VERDICTS}


def _table(title: str, findings: Sequence[Finding]) -> str:
    """Return one table of findings. Its remarks are numbered notes, since many rows share one."""
    remarks = list(dict.fromkeys(finding.remark for finding in findings if finding.remark))
    notes = [f"[{number}] {remark}" for number, remark in enumerate(remarks, start=1)]

    rows = []
    for finding in findings:
        verdict = finding.verdict
        if finding.remark:
            verdict += f" [{remarks.index(finding.remark) + 1}]"
        printed = text.number(finding.printed)
        ours = text.number(finding.ours, 5)
        rows.append([finding.case, verdict, printed, ours, _simulation_cell(finding)])

    header = ["case", "verdict", "printed", "ours", "simulated ± s.e."]
    return text.table(title, header, rows, notes, left=2)


def _simulation_cell(finding: Finding) -> str:
    """Return a finding's simulation as text, which is empty if it has none."""
    if finding.simulated is None:
        return ""
    mean, stderr = finding.simulated
    cell = f"{mean:.5g} ± {stderr:.2g}"
    return cell if finding.backed else f"{cell} (not backed)"
