"""Differentially private partition selection for Apache Beam.

Given rows of (user, key), it finds the keys that can be published without revealing much about any one user.
Start with the functions `select_partitions` and `count_partitions` for data in memory, or with the transforms
`SelectPartitions` and `CountPartitions` in a pipeline.

Public names are imported on first use, so code that needs no pipeline does not wait for Beam to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from beam_partition.version import __version__

if TYPE_CHECKING:
    from beam_partition.engine.in_memory import count_partitions, select_partitions
    from beam_partition.errors import InputError, InputWarning
    from beam_partition.inputs.key_sets import key_sets, rollup
    from beam_partition.inputs.names.values import ALL
    from beam_partition.privacy.budgets.kinds import RenyiBudget, ZcdpBudget
    from beam_partition.privacy.budgets.periodic import PeriodicBudget
    from beam_partition.privacy.budgets.shared import SharedBudget
    from beam_partition.privacy.conversion import dp_epsilon
    from beam_partition.privacy.curves.ladder import snaps_ladder
    from beam_partition.privacy.curves.optimal import optimal_probabilities
    from beam_partition.privacy.curves.snaps import snaps_curve
    from beam_partition.privacy.curves.staircase import snaps_staircase
    from beam_partition.privacy.noise.additive import optimal_additive_noise
    from beam_partition.privacy.waterfilling import approximate_renyi_divergence
    from beam_partition.strategies.catalog import STRATEGIES
    from beam_partition.strategies.counts.summary import Summary
    from beam_partition.strategies.reports.report import Report
    from beam_partition.transforms.bound_contributions import BoundContributions
    from beam_partition.transforms.count_partitions import CountPartitions
    from beam_partition.transforms.generalize import Generalize
    from beam_partition.transforms.keep_selected import KeepSelected
    from beam_partition.transforms.select_over_time import SelectOverTime
    from beam_partition.transforms.select_partitions import SelectPartitions
    from beam_partition.transforms.select_weighted import SelectWeighted
    from beam_partition.transforms.weigh_contributions import WeighContributions
    from beam_partition.transforms.write_text_file import WriteTextFile

# For `beam.Pipeline(LOCAL_RUNNER)`: Beam's runner in this process. Its DirectRunner first downloads Prism.
LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"

__all__ = [
    "ALL",
    "LOCAL_RUNNER",
    "STRATEGIES",
    "BoundContributions",
    "CountPartitions",
    "Generalize",
    "InputError",
    "InputWarning",
    "KeepSelected",
    "PeriodicBudget",
    "RenyiBudget",
    "Report",
    "SelectOverTime",
    "SelectPartitions",
    "SelectWeighted",
    "SharedBudget",
    "Summary",
    "WeighContributions",
    "WriteTextFile",
    "ZcdpBudget",
    "__version__",
    "approximate_renyi_divergence",
    "count_partitions",
    "dp_epsilon",
    "key_sets",
    "optimal_additive_noise",
    "optimal_probabilities",
    "rollup",
    "select_partitions",
    "snaps_curve",
    "snaps_ladder",
    "snaps_staircase",
]

_MODULES = {
    "ALL": "inputs.names.values",
    "STRATEGIES": "strategies.catalog",
    "BoundContributions": "transforms.bound_contributions",
    "CountPartitions": "transforms.count_partitions",
    "Generalize": "transforms.generalize",
    "InputError": "errors",
    "InputWarning": "errors",
    "KeepSelected": "transforms.keep_selected",
    "PeriodicBudget": "privacy.budgets.periodic",
    "RenyiBudget": "privacy.budgets.kinds",
    "Report": "strategies.reports.report",
    "SelectOverTime": "transforms.select_over_time",
    "SelectPartitions": "transforms.select_partitions",
    "SelectWeighted": "transforms.select_weighted",
    "SharedBudget": "privacy.budgets.shared",
    "Summary": "strategies.counts.summary",
    "WeighContributions": "transforms.weigh_contributions",
    "WriteTextFile": "transforms.write_text_file",
    "ZcdpBudget": "privacy.budgets.kinds",
    "count_partitions": "engine.in_memory",
    "approximate_renyi_divergence": "privacy.waterfilling",
    "dp_epsilon": "privacy.conversion",
    "key_sets": "inputs.key_sets",
    "optimal_additive_noise": "privacy.noise.additive",
    "optimal_probabilities": "privacy.curves.optimal",
    "rollup": "inputs.key_sets",
    "select_partitions": "engine.in_memory",
    "snaps_curve": "privacy.curves.snaps",
    "snaps_ladder": "privacy.curves.ladder",
    "snaps_staircase": "privacy.curves.staircase",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
