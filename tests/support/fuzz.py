"""Seeded garbage."""

import random


def garbage(pieces, count=5000):
    rng = random.Random(0)
    pieces = [*pieces, " ", "\n", "\0", "\u0661", "9" * 400]
    return ("".join(rng.choices(pieces, k=rng.randint(0, 7))) for _ in range(count))


def mutated(rng, value):
    """One value, somewhere inside, becomes something odd."""
    if isinstance(value, dict | list) and value and rng.random() < 0.85:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = mutated(rng, value[key])
        return value
    return rng.choice([None, "", "1e999", "-1", "\u00b2", 2**70, -1, 0.5, [], {}, [{}], True, "{"])


def mistyped(rng, text):
    """A valid text with a slip or two. Unlike garbage, it gets far into a parser."""
    slips = ["", "0", "9", "99999", "-", ".", ",", ";", "/", " ", "e99", "\u00b2", "\0", "9" * 400]
    for _ in range(rng.randint(0, 2)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(slips) + text[at + rng.randint(0, 2) :]
    return text
