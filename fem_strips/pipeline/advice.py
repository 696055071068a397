"""Words that the warnings for grids and for fields have in common."""

from fem_strips.method.parameters import Parameters

FOR_A_LEVEL_SET = "if these data are a level set or a phase field, give a level"
# Values that span less than this fraction of their `value_range` may be too faint for a search.
FAINT_FRACTION = 1 / 4
# By dimension, about how many cells wide a thin line or sheet may be under the default alpha.
MAX_THIN_WIDTH = {2: 12, 3: 6}


def found_nothing(parameters: Parameters) -> str:
    """Say what a search has looked for in vain, as in "found no dark lines"."""
    if parameters.feature == "edges":
        return "found no edges"
    if parameters.feature == "straight":
        return "found no segments"
    noun = "lines" if parameters.dimension == 2 else "sheets"
    return f"found no {parameters.feature} {noun}"


def for_thin_features(parameters: Parameters) -> str:
    """Say what a thin line or sheet must look like to be found."""
    feature = parameters.feature
    opposite = "bright" if feature == "dark" else "dark"
    return (
        f"one must be up to about {MAX_THIN_WIDTH[parameters.dimension]} cells wide, and stand out "
        f"as {feature} from both of its sides; a larger alpha finds wider ones, and "
        f'feature="{opposite}" the opposite kind'
    )


def for_faint_values(low: float, high: float, value_range: tuple[float, float]) -> str | None:
    """Advise a narrower `value_range`, if the values from `low` to `high` fill little of it."""
    black, white = value_range
    if not 0 < high - low < FAINT_FRACTION * (white - black):
        return None
    return (
        f"the values span only {low:g} to {high:g} of the range {black:g} to {white:g}, which "
        "value_range can narrow"
    )


def one_warning(*parts: str | None) -> str | None:
    """Join those parts that say something, or return None if none does."""
    return "; ".join(part for part in parts if part) or None
