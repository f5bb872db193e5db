"""GP+ for Ax. Importing this registers all that Ax needs to save and load such experiments."""

from ax_integration import quiet_import  # noqa: F401
from ax_integration.editing import add_source, edit_parameter
from ax_integration.modular import registrations  # noqa: F401
from ax_integration.reports.cards import CostTracePlot, SourceHistoryPlot
from ax_integration.reports.forecast import forecast
from ax_integration.reports.overview import CampaignOverview
from ax_integration.reports.page import write_overview
from ax_integration.reports.status import campaign_status
from ax_integration.reports.tables import best_trial, cost_trace, pareto_front
from ax_integration.reports.tolerance import tolerance_study
from ax_integration.running.campaign import CampaignError, run_campaign
from ax_integration.sheets.attach import attach_results
from ax_integration.sheets.record import record_results
from ax_integration.sheets.suggest import suggest_batch
from ax_integration.storage import registry  # noqa: F401
from ax_integration.storage.access import load_campaign, save_campaign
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
    "edit_parameter",
    "forecast",
    "gpplus_strategy",
    "load_campaign",
    "pareto_front",
    "record_results",
    "run_campaign",
    "save_campaign",
    "suggest_batch",
    "tolerance_study",
    "write_overview",
]
