"""The default, and the rules that it is set against."""

from collections.abc import Callable
from functools import partial

from benchmarks.optimisation import baselines
from benchmarks.optimisation.campaign import Run, through_ax

OURS, SINGLE, PUBLISHED = "GP+ default", "Single-fidelity", "Published rule"
GANTZLER, GIBBON, KG = "Gantzler", "GIBBON", "MF-KG"
# Each takes a problem, a seed and perhaps `max_steps`.
METHODS: dict[str, Callable[..., Run]] = {
    OURS: partial(through_ax, own_design=True),
    SINGLE: partial(baselines.in_botorch, rule=baselines.log_ei),
    GANTZLER: partial(baselines.in_botorch, rule=baselines.gantzler),
    PUBLISHED: partial(through_ax, acquisition="composite", max_cheap=baselines.MAX_CHEAP_SAMPLES),
    GIBBON: partial(baselines.in_botorch, rule=baselines.gibbon),
    KG: partial(baselines.in_botorch, rule=baselines.knowledge_gradient),
}
# Not a method: the first suggestions of them all, timed one after the other.
TIMING = "Timing"
