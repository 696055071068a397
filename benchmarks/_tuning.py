"""The search by which every peer gets its settings."""

from functools import cache


def best_settings(score, choices, passes=1):
    """Raise a score by changing one setting at a time.

    Args:
        score: A function of a dict of settings.
        choices: The values to try for each setting. The search starts from the first of each.
        passes: How often it goes through all settings.
    """

    @cache
    def score_of_items(items):
        return score(dict(items))

    best = {name: values[0] for name, values in choices.items()}
    for _ in range(passes):
        for name, values in choices.items():
            trials = [best | {name: value} for value in values]
            best = max(trials, key=lambda settings: score_of_items(tuple(settings.items())))
    return best
