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


# Of `play`.

NO_GAP = "Nothing is known of this model's optimum, so there is no gap."
CHOSEN_OPENINGS = "A wrapper chose the opening states, so the cost is as played and has no gap."
FEW_MISTAKES = "A few episodes hold most of the regret, so its standard error is rough. Play more."
TRAINING_STACK = (
    "It was played in a copy of its training environment, for the sake of its wrappers."
)


def cut_short(cut: int, episodes: int) -> str:
    return (
        f"A wrapper cut {cut:,} of {episodes:,} episodes short, so the cost is as played and has "
        "no gap. Raise or remove max_episode_steps."
    )


def from_bound(bound: float) -> str:
    return f"The gap is from the lower bound {bound:.7g}, so the true gap is smaller."


def no_mistake(episodes: int) -> str:
    return f"None of {episodes:,} episodes held a mistake. Rarer ones would not show."
