"""How much work the sampler does for a table of each size and kind."""

from typing import Any, NamedTuple

from botorch_gpplus.linalg import fits_in_groups

# A big table's transitions, and the rows that its samples may hold between them, at 6 kB each.
BIG_TRANSITIONS, BIG_ROWS = 10, 120_000
FEWEST_TRANSITIONS, FEWEST_DRAWS, MOST_BIG_DRAWS = 3, 2, 4


class Effort(NamedTuple):
    """`warm_transitions` are a warm start's, and `optimisation` is a share of `max_iterations`."""

    chains: int
    transitions: int
    draws_per_chain: int
    warm_transitions: int = 1
    optimisation: float = 1.0


def effort_for(rows: int) -> Effort:
    """More rows pin the hyperparameters down, and make each gradient dearer."""
    if rows <= 48:  # a gradient's time is overhead, so many short chains are quicker than few long
        return Effort(12, 12, 2, warm_transitions=2, optimisation=0.5)
    if rows <= 200:
        return Effort(4, 36, 6, warm_transitions=3)
    if rows <= 500:
        return Effort(2, 30, 6, warm_transitions=2)
    return Effort(1, 16, 6) if rows <= 1500 else Effort(1, FEWEST_TRANSITIONS, FEWEST_DRAWS)


def effort_of(model: Any) -> Effort:
    layout, rows = model.layout, model.train_targets.shape[-1]
    effort = effort_for(rows)
    if fits_in_groups(model):
        effort = Effort(
            1, BIG_TRANSITIONS, max(FEWEST_DRAWS, min(MOST_BIG_DRAWS, BIG_ROWS // rows))
        )
    if layout.calibration_priors:
        # Its chains must be long. With several simulators they need three times as long again,
        # since the biases trade off against the parameters. Beyond 200 rows it gets the effort of a
        # table twice its size: the second stage draws the parameters again, and more cheaply.
        rows = 200 if rows <= 200 else 2 * rows
        effort = effort if fits_in_groups(model) else effort_for(rows)
        return effort._replace(
            transitions=effort.transitions * (3 if layout.num_sources > 2 else 1)
        )
    if layout.numeric_dims or layout.has_cheap_rows or layout.descriptors or rows > 500:
        return effort
    # Without length scales the posterior is broad and round. A long optimisation only overfits it,
    # and half the transitions cover it, or 0.3 of them from about a hundred rows.
    share = min(0.5, max(32 / rows, 0.3))
    transitions = max(min(effort.transitions, FEWEST_TRANSITIONS), int(share * effort.transitions))
    return effort._replace(transitions=transitions, optimisation=0.7 * share * effort.optimisation)
