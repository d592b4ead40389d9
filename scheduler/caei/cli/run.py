"""Admit the gated pods of a cluster, until stopped."""

import argparse
from pathlib import Path

from caei.cli.options import add_cluster_flags, add_metrics_flag, stop_signal


def configure(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as YAML")
    add_metrics_flag(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="decide, log and export prices, but write nothing"
    )


def execute(options: argparse.Namespace) -> int:
    stop = stop_signal()

    from caei.controller.config import load_config
    from caei.controller.logs import configure_logs
    from caei.kube.client.api import Api

    config = load_config(options.config)
    configure_logs(config.log_format, config.log_level)
    api = Api(options.kubeconfig, options.context, connections=2 * config.writers + 40)

    from caei.controller.daemon import Daemon

    Daemon(api, config, options.dry_run).run(options.metrics_address, stop)
    return 0
