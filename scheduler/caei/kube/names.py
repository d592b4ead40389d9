"""The names that caei gives to things in a cluster. Released, so they never change."""

GATE = "caei.dev/admission"
NODE = "caei.dev/node"
COST = "caei.dev/cost"
