"""The search by which every peer gets its settings."""

import time
from functools import cache


def best_settings(score, choices, passes=1):
    """One name at a time, starting from the first of each name's `choices`."""
    remembered = cache(lambda *settings: score(dict(settings)))
    best = {name: values[0] for name, values in choices.items()}
    for name, values in [*choices.items()] * passes:
        best = max((best | {name: value} for value in values), key=lambda s: remembered(*s.items()))
    return best


def seconds_each(detect, images):
    """On one core, after a first call that may compile."""
    detect(images[0])
    start = time.perf_counter()
    for image in images:
        detect(image)
    return (time.perf_counter() - start) / len(images)
