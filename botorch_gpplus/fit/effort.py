"""How much work the sampler does for a table of each size and kind."""

import math
from typing import Any, NamedTuple

from botorch_gpplus.linalg import fits_in_groups
from botorch_gpplus.linalg.subsets import needs_one_group

# The rows that a big table's draws may hold between them, at 6 kB each, and the fewest draws.
BIG_ROWS = 120_000
FEWEST_DRAWS = 2
# Labels alone have no length scales, so their posterior is broad and round as a rule. Half the
# transitions cover it, within these limits, and a longer optimisation than this only overfits it.
LABEL_TRANSITIONS = (3, 10)
LABEL_OPTIMISATION = 0.175
# A larger table of labels gets the usual effort, which by then is small.
MAX_LABEL_ROWS = 500


class Effort(NamedTuple):
    """The sampler's settings.

    Attributes:
        warm_transitions: A warm start's.
        optimisation: A share of `max_iterations`.
        transitions_if_exact: If the rows then prove nearly exact, the fit optimises in full and
            makes this many more. Zero turns that check off.
    """

    chains: int
    transitions: int
    draws_per_chain: int
    warm_transitions: int = 1
    optimisation: float = 1.0
    transitions_if_exact: int = 0


# The most that a big table gets. A small target has one group, so it can afford several chains.
MANY_GROUPS = Effort(1, 10, 4)
ONE_GROUP = Effort(4, 10, 3)


# For tables of up to so many rows. More rows pin the hyperparameters down, and make each gradient
# dearer. With few, a gradient's time is overhead, so many short chains are quicker than few long.
EFFORTS = {
    48: Effort(12, 12, 2, warm_transitions=2, optimisation=0.5),
    200: Effort(4, 36, 6, warm_transitions=3),
    500: Effort(2, 30, 6, warm_transitions=2),
    math.inf: Effort(1, 16, 6),
}
# A calibration needs long chains, so up to this many rows it gets the effort of this many.
CALIBRATION_ROWS = 200


def effort_for(rows: int) -> Effort:
    return next(effort for limit, effort in EFFORTS.items() if rows <= limit)


def _big_effort(model: Any, rows: int) -> Effort:
    most = ONE_GROUP if needs_one_group(model.train_inputs[0], model.layout) else MANY_GROUPS
    draws = max(FEWEST_DRAWS, BIG_ROWS // rows)
    chains = min(most.chains, draws)
    return most._replace(chains=chains, draws_per_chain=min(most.draws_per_chain, draws // chains))


def effort_of(model: Any) -> Effort:
    layout = model.layout
    rows = model.train_targets.shape[-1]
    effort = effort_for(rows)
    if fits_in_groups(model):
        effort = _big_effort(model, rows)
    if layout.calibration_priors:
        # A large one gets the effort of a table twice its size, since the second stage draws the
        # parameters again. With several simulators the chains are three times as long, because the
        # biases trade off against the parameters.
        rows = CALIBRATION_ROWS if rows <= CALIBRATION_ROWS else 2 * rows
        effort = effort if fits_in_groups(model) else effort_for(rows)
        return effort._replace(
            transitions=effort.transitions * (3 if layout.num_sources > 2 else 1)
        )
    if layout.has_cheap_rows or rows > MAX_LABEL_ROWS:
        return effort
    brief = effort._replace(
        optimisation=LABEL_OPTIMISATION, transitions_if_exact=effort.transitions
    )
    if layout.descriptors:  # their many weights overfit too, but need all the transitions
        return brief
    if layout.numeric_dims:
        return effort
    fewest, most = LABEL_TRANSITIONS
    return brief._replace(transitions=min(max(effort.transitions // 2, fewest), most))
