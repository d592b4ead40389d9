import json


def starts(out):
    """From `caei simulate --json`: when each job starts, by policy."""
    return {name: result["starts"] for name, result in json.loads(out).items()}
