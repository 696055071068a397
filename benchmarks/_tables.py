"""The Markdown tables in which the benchmarks print their figures."""


def table(*headings):
    """Begin a table, after an empty line."""
    print()
    row(*headings)
    print("|---" * len(headings) + "|")


def row(*cells):
    """Print one row at once, since the next may take minutes."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
