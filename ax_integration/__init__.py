"""GP+ for Ax. Importing this registers all that Ax needs to save and load such experiments."""

from ax_integration.modular import registrations  # noqa: F401
from ax_integration.results.attach import attach_results
from ax_integration.results.cards import CostTracePlot, SourceHistoryPlot
from ax_integration.results.overview import CampaignOverview
from ax_integration.results.page import write_overview
from ax_integration.results.record import record_results
from ax_integration.results.sources import add_source
from ax_integration.results.status import campaign_status
from ax_integration.results.suggest import suggest_batch
from ax_integration.results.tables import best_trial, cost_trace, pareto_front
from ax_integration.running.campaign import CampaignError, run_campaign
from ax_integration.storage import registry  # noqa: F401
from ax_integration.strategy import gpplus_strategy

__all__ = [
    "CampaignError",
    "CampaignOverview",
    "CostTracePlot",
    "SourceHistoryPlot",
    "add_source",
    "attach_results",
    "best_trial",
    "campaign_status",
    "cost_trace",
    "gpplus_strategy",
    "pareto_front",
    "record_results",
    "run_campaign",
    "suggest_batch",
    "write_overview",
]
