"""The commands that hold, bump and pause. Each only sets metadata, as GitOps could."""
