"""The paper's method: its options, its loop and its search. Knows neither pixels nor files."""
