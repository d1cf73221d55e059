"""The caveats that a result can carry in its `notes`. Nothing reads them back."""

NEVER_PAYS = "Preventive maintenance never pays here: run the machine to failure."
SIMULATED = "Too large for exact evaluation: tuned and scored by simulation."
SAMPLED_OPENINGS = (
    "The chances of the opening states are estimated from draws, and the error allows three "
    "standard errors for that. Give the solver `openings` to make them exact."
)


def imprecise(share: float) -> str:
    return f"The optimum is known only to about {share:.2%}; smaller gaps mean little."


def at_max_interval(longest: float, downtime_is_free: bool) -> str:
    advice = " A failed machine waits for free; set downtime_cost." if downtime_is_free else ""
    return f"The policy leans on max_interval = {longest:g}: longer waits would cost less.{advice}"


def at_max_inventory(cap: int | None) -> str:
    return f"Stock reaches max_inventory = {cap}; more may cost less."


def search_cut_short(bound: float) -> str:
    return f"The search was cut short. No fixed plan costs less than {bound:.8g}."
