"""Replaying a workload under a policy, and what came of it."""

from caei.simulator.replay.outcome import Replay
from caei.simulator.replay.rounds import policies, replay

__all__ = ["Replay", "policies", "replay"]
