"""The Grafana dashboard: one row for each question, most urgent first."""

import re

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import DataSourceRef, StackingMode
from grafana_foundation_sdk.models.dashboard import Threshold, ThresholdsMode, VariableRefresh

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
BYTES = "memory|ephemeral-storage|hugepages-.*"


DEVICES_HELD = 'rate(caei_namespace_resource_seconds_total{resource=~".*/.*"}[$__rate_interval])'
BY_TENANT = re.compile(
    r"(caei_(?:tenant_|namespace_|jobs_waiting|admissions_total|preemptions_total)\w*)(?:\{(.*?)\})?"
)


def filtered(expr):
    """The query for the chosen tenants, in each of its metrics that has that label."""
    chosen = 'tenant=~"$tenant"'
    return BY_TENANT.sub(lambda m: f"{m[1]}{{{','.join(filter(None, (chosen, m[2])))}}}", expr)


def panel(builder, title, text, unit, queries):
    builder.title(title).description(text).datasource(SOURCE).unit(unit)
    for letter, (legend, expr) in zip("ABCD", queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(filtered(expr))
        builder.with_target(query.legend_format(legend))
    return builder


def number(title, text, expr, unit="short", limit=1, colours=("green", "red")):
    steps = [Threshold(value=None, color=colours[0]), Threshold(value=limit, color=colours[1])]
    thresholds = dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps)
    return (
        panel(stat.Panel(), title, text, unit, {"": expr}).thresholds(thresholds).span(4).height(4)
    )


def graph(title, text, queries, unit="short", stacked=False):
    built = panel(timeseries.Panel(), title, text, unit, queries).span(12).height(8).min(0)
    built.legend(common.VizLegendOptions().show_legend(True))
    if stacked:
        built.stacking(common.StackingConfig().mode(StackingMode.NORMAL)).fill_opacity(30)
    return built


def quantile(part, histogram):
    return f"histogram_quantile({part}, sum by (le) (rate({histogram}_bucket[$__rate_interval])))"


def by_nodes(gauge):
    return f'max by (tenant, resource, nodes) ({gauge}{{resource=~"cpu|.*/.*"}})'


def hourly(counter, label="tenant"):
    return f"sum by ({label}) (increase({counter}[1h]))"


ROWS = {
    "Is it healthy?": [
        number(
            "Leaders", "Should be 1.", "sum(caei_leader) or vector(0)", colours=("red", "green")
        ),
        number(
            "Since the last round",
            "Should stay near the configured interval.",
            "time() - max(caei_last_round_timestamp_seconds)",
            "s",
            limit=60,
        ),
        number(
            "Round, p99",
            "From cache to decision.",
            quantile(0.99, "caei_round_duration_seconds"),
            "s",
            5,
        ),
        number(
            "Failed writes", "In the last hour.", "sum(increase(caei_write_failures_total[1h]))"
        ),
        number(
            "Fallback rounds",
            "Rounds of the last hour that admitted cheapest first after a numerical fault.",
            "sum(increase(caei_fallbacks_total[1h]))",
        ),
        number(
            "Unschedulable", "Admitted pods that cannot be bound.", "max(caei_pods_unschedulable)"
        ),
    ],
    "What is scarce, and at what price?": [
        graph(
            "Scarcity",
            "Each good's share of the cluster's worth to all running and waiting jobs. "
            "More of the top one would help most.",
            {"{{resource}}": "max by (resource) (caei_scarcity)"},
            "percentunit",
            stacked=True,
        ),
        graph(
            "Prices, in incomes per core, GiB or device",
            "Of the room that was free in the last contested round, so they jump.",
            {
                "{{resource}} {{pool}}": "max by (resource, pool) ("
                f'caei_price{{resource!~"{BYTES}"}} or caei_price{{resource=~"{BYTES}"}} * 2^30)'
            },
        ),
    ],
    "How busy is it?": [
        graph(
            "Utilisation",
            "The part of each good that pods hold, ours or not.",
            {"{{resource}}": "max by (resource) (caei_utilization)"},
            "percentunit",
        ),
        graph(
            "Idle under reservations",
            "Free, and kept for waiting jobs. `reserveFraction` bounds the nodes.",
            {"{{resource}}": "max by (resource) (caei_reserved_idle)"},
            "percentunit",
        ),
    ],
    "How many are served?": [
        graph(
            "Jobs served by the last market",
            "CAEI beside the Leontief equilibrium that its search starts from.",
            {"{{method}}": "max by (method) (caei_welfare)"},
        ),
        graph(
            "Admissions a minute",
            "Bought in the market, sold as leftovers, or started ahead of it.",
            {"{{via}}": "60 * sum by (via) (rate(caei_admissions_total[$__rate_interval]))"},
            stacked=True,
        ),
    ],
    "Who waits, and why?": [
        graph(
            "Waiting, by reason",
            "`caei why NAME` explains one job.",
            {"{{reason}}": "sum by (reason) (caei_jobs_waiting)"},
            stacked=True,
        ),
        graph(
            "Waiting, by tenant",
            "Past 100 tenants, the rest are (other).",
            {"{{tenant}}": "sum by (tenant) (caei_jobs_waiting)"},
            stacked=True,
        ),
        graph(
            "Wait of admitted jobs",
            "From creation to admission.",
            {
                "median": quantile(0.5, "caei_wait_seconds"),
                "p99": quantile(0.99, "caei_wait_seconds"),
            },
            "s",
        ),
        graph(
            "Age of the oldest waiting job",
            "Jobs that can never fit count too.",
            {"oldest": "time() - min(caei_oldest_waiting_timestamp_seconds > 0) or vector(0)"},
            "s",
        ),
        graph(
            "Mean wait, by tenant",
            "Of the jobs admitted in the last hour.",
            {
                "{{tenant}}": " / ".join(
                    hourly(f"caei_tenant_wait_seconds_{part}") for part in ("sum", "count")
                )
            },
            "s",
        ),
        graph(
            "Longest wait, by tenant",
            "Of the jobs that still wait.",
            {
                "{{tenant}}": "time()"
                " - min by (tenant) (caei_tenant_oldest_waiting_timestamp_seconds)"
            },
            "s",
        ),
    ],
    "What does each tenant hold?": [
        graph(
            "Largest share of any good",
            "Of all its pods that have not finished, services included.",
            {"{{tenant}}": "max by (tenant) (caei_tenant_share)"},
            "percentunit",
        ),
        graph(
            "The same, divided by weight",
            "With tenant incomes, tenants that all have jobs waiting draw level here.",
            {
                "{{tenant}}": "max by (tenant) (caei_tenant_share)"
                " / max by (tenant) (caei_tenant_weight)"
            },
            "percentunit",
        ),
        graph(
            "Cores and devices held",
            "`caei bill` adds these up over a month.",
            {
                "{{tenant}} {{resource}}": "sum by (tenant, resource) (rate("
                'caei_tenant_resource_seconds_total{resource=~"cpu|.*/.*"}[$__rate_interval]))'
            },
        ),
        graph(
            "Spending, as a part of the cluster's worth",
            "What each tenant holds, at the scarcity prices. Others' jobs move this.",
            {"{{tenant}}": "sum by (tenant) (rate(caei_tenant_spending_total[$__rate_interval]))"},
            "percentunit",
            stacked=True,
        ),
    ],
    "Do owners get their room?": [
        graph(
            "Guarantee against use",
            "In cores or devices. Use above a guarantee is borrowed.",
            {
                "{{tenant}} {{resource}} {{nodes}} guaranteed": by_nodes("caei_tenant_guarantee"),
                "{{tenant}} {{resource}} {{nodes}} used": by_nodes("caei_tenant_guarantee_use"),
            },
        ),
        graph(
            "Recent use",
            "Each tenant's mean share of the cluster lately. Who has used less goes first.",
            {"{{tenant}}": "max by (tenant) (caei_tenant_recent_use)"},
            "percentunit",
        ),
    ],
    "Who has which GPU model?": [
        graph(
            "Devices by model",
            "Those that the chosen tenants hold, beside all on ready nodes.",
            {
                "{{resource}} {{model}} held": f"sum by (resource, model) ({DEVICES_HELD})",
                "{{resource}} {{model}} in all": "max by (resource, model) (caei_devices)",
            },
        ),
        graph(
            "Devices held, by tenant and model",
            "A node's model is in the first of `gpuModelLabels` that it has.",
            {"{{tenant}} {{model}}": f"sum by (tenant, model) ({DEVICES_HELD})"},
            stacked=True,
        ),
    ],
    "What does preemption cost?": [
        graph(
            "Jobs stopped in the last hour",
            "By the tenant whose jobs they were.",
            {"{{tenant}}": hourly("caei_preemptions_total")},
            stacked=True,
        ),
        graph(
            "Work lost in the last hour",
            "In hours of a core or a device.",
            {
                "{{resource}}": hourly(
                    'caei_work_lost_seconds_total{resource=~"cpu|.*/.*"}', "resource"
                )
                + " / 3600"
            },
        ),
    ],
}


def dashboard_json():
    published = (
        dashboard.Dashboard("caei").uid("caei").tags(["caei"]).refresh("30s").time("now-6h", "now")
    )
    published.with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    tenants = (
        dashboard.QueryVariable("tenant")
        .datasource(SOURCE)
        .query("label_values(caei_tenant_weight, tenant)")
    )
    tenants.multi(True).include_all(True).all_value(".*").refresh(
        VariableRefresh.ON_TIME_RANGE_CHANGED
    )
    published.with_variable(tenants)
    for question, panels in ROWS.items():
        published.with_row(dashboard.Row(question))
        for each in panels:
            published.with_panel(each)
    return JSONEncoder(sort_keys=True, indent=1).encode(published.build()) + "\n"
