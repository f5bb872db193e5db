"""Which method a name stands for, and the problems that it runs on. Any other name is ours."""

import time
from collections.abc import Callable
from functools import partial
from importlib import import_module, util
from typing import Any

from benchmarks.scoreboard.campaign import Campaign
from benchmarks.scoreboard.peers import multi_fidelity
from benchmarks.scoreboard.peers.funnel import free_readings, funnel
from benchmarks.scoreboard.peers.multi_task import multi_task
from benchmarks.scoreboard.peers.optuna_gp import optuna_gp
from benchmarks.scoreboard.peers.single_fidelity import by_hand, single_fidelity
from benchmarks.scoreboard.peers.smt_optim import mfsego
from benchmarks.scoreboard.problems import PROBLEMS, load

SINGLE, OPTUNA, GIBBON, KG = "single-fidelity", "optuna", "gibbon", "knowledge-gradient"
FUNNEL, MULTI_TASK = "funnel", "multi-task"
# No method could have these readings for nothing, so this is a yardstick and never the best peer.
FREE = "free-readings"
# The released library, which runs through Ax.
BASELINE = "baseline"
PEERS: dict[str, Callable[[Campaign], None]] = {
    SINGLE: single_fidelity,
    OPTUNA: optuna_gp,
    "by-hand": by_hand,
    FUNNEL: funnel,
    MULTI_TASK: multi_task,
    FREE: free_readings,
    "ei-correlation": multi_fidelity.correlated_ei,
    GIBBON: multi_fidelity.gibbon,
    "smt-optim": mfsego,
    KG: multi_fidelity.knowledge_gradient,
}
TINY = ("Forrester", "Currin", "Paciorek")
# The tables that have a cheap reading of every design.
PAIRED = (
    *("Intermetallics", "Photoswitches", "x264", "Binding-FEP", "Binding-docking", "Concrete"),
    *("LCBench-adult", "LCBench-fashion", "Halides", "Halides-CF3", "Halides-pyridine"),
)
TABLES = (
    *PAIRED,
    *("COFs", "FPGA-logic", "Data-mixtures", "Training", "HOIP", "Halides-unrelated"),
    *("FPGA-time", "FPGA-dct", "FPGA-sort"),
)
# The peers of each kind of problem on which not all can run.
PEERS_OF = {
    "one source": (SINGLE, OPTUNA),
    "constrained": (SINGLE, "by-hand", FUNNEL),
    "objectives": (SINGLE,),
    "history": (SINGLE, MULTI_TASK),
    "learnt costs": (),
    "batches": (SINGLE,),
}
# After one of our names, this means our strategy without the cheap sources.
TARGET_ONLY = "-target-only"


def companions(name: str) -> list[str]:
    return [] if name in PEERS or name.endswith(TARGET_ONLY) else [name + TARGET_ONLY]


def applies(problem: str, method: str) -> bool:
    kind = PROBLEMS[problem].kind
    if method == KG:  # One of its suggestions takes many seconds.
        return problem in TINY
    if method == "smt-optim":  # It needs a box of numbers, and sources in order.
        return problem in (*TINY, "Rastrigin", "Heterogeneous", "Spring-mass")
    if method.endswith(TARGET_ONLY):
        return kind == "misleading"
    if method == FREE:
        return problem in PAIRED
    return method not in PEERS or method in PEERS_OF.get(kind, PEERS.keys() - {MULTI_TASK})


def policy_named(name: str) -> Any:
    """The `POLICY` of the file of that name in `policies`, or else the default."""
    module = f"{__package__}.policies.{name}"
    if name.isidentifier() and util.find_spec(module):
        return import_module(module).POLICY
    return import_module("botorch_gpplus.policy").POLICIES["ei"]


def run(problem: str, method: str, seed: int) -> dict[str, Any]:
    campaign = Campaign(load(problem), seed)
    options = {"use_cheap": not method.endswith(TARGET_ONLY)}
    # Imported late: a report need not wait for Ax, and a released library may have no policies.
    if method in PEERS:
        play = PEERS[method]
    elif method.startswith(BASELINE):
        play = partial(import_module(f"{__package__}.ours").through_ax, **options)
    else:
        policy = policy_named(method.removesuffix(TARGET_ONLY))
        play = partial(import_module(f"{__package__}.direct").with_policy, policy=policy, **options)
    start = time.process_time()
    play(campaign)
    return {"seconds": round(time.process_time() - start, 2)} | campaign.record()
