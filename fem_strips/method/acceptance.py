"""What a strip saves in J, for each unit of |∇u|²."""

import math

# The next strip along an edge is centred ε to 2ε further on, so on average this much of it is new.
NEW_SHARE = 0.75
NEW_SHARE_OF_PLATE = 0.5  # Plates overlap on all sides.


def polarization(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """M n·n for a strip of finite width. It tends to the paper's 1/κ as the width goes to 0.

    For half-width b it is (a + b) / (b + κa), both for an ellipse with long half-axis a = ε and
    for an endless strip whose field the data term screens over a = √α. The shorter of the two
    lengths governs, so we add their inverse squares.
    """
    a, b = 1 / math.sqrt(1 / epsilon**2 + 1 / alpha), width / 2
    return (a + b) / (b + kappa * a)


def strip_saving(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """The fall in J when one lone strip cuts across a gradient of size 1."""
    area = 2 * epsilon * width
    return alpha / 2 * (1 - kappa) * area * polarization(alpha, epsilon, kappa, width)


def finite_saving(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """The same for a strip among its neighbours along an edge."""
    return NEW_SHARE * strip_saving(alpha, epsilon, kappa, width)


def asymptotic_saving(alpha: float, epsilon: float, kappa: float) -> float:
    """The theorem's leading term, for a strip of half-width ε² ≪ κε."""
    return 2 * alpha * epsilon**3 * (1 - kappa) / kappa


def ball_saving(alpha: float, radius: float, kappa: float) -> float:
    """A disc has M = 2 / (1 + κ) I."""
    return alpha * math.pi * radius**2 * (1 - kappa) / (1 + kappa)


def plate_saving(alpha: float, radius: float, kappa: float, width: float) -> float:
    """The fall in J when one lone plate cuts across a gradient of size 1.

    A thin insulating disc saves (α/2)(8/3) radius³, which is the limit of an oblate spheroid. A
    plate of even `width` has that limit if its M is that of a strip of half-length 4 radius / 3π.
    """
    M = polarization(alpha, 4 * radius / (3 * math.pi), kappa, width)
    return alpha / 2 * (1 - kappa) * math.pi * radius**2 * width * M
