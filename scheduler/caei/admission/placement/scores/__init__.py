"""Scores rank the nodes that the filters leave. They never decide who is admitted."""

from collections.abc import Callable

from caei.admission.placement.scores.stranding import stranded_devices
from caei.admission.placement.scores.tightest_fit import slack
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Floats, Indices

# Takes the sizes, the [good, node] room on some nodes, a pod's demand, and those nodes.
# Lower is better, and a score may not fall as a node fills.
Score = Callable[[NodeSizes, Amounts, Amounts, Indices], Floats]

SCORES: tuple[Score, ...] = (stranded_devices,)  # the weightiest first
TIE_BREAKER: Score = slack  # taken once for each node, however many pods it gets
