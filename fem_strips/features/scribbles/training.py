"""The fit of a `Classifier` to the nodes under the strokes, by scikit-learn.

It is a logistic regression with a Gaussian kernel, in the approximation of Williams and Seeger,
"Using the Nyström method to speed up kernel machines" (2001). Unlike a random forest, it depends
continuously on its samples, so the rounding errors that differ with the ranks hardly change it.
"""

from importlib.util import find_spec

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.features.scribbles.description import Description
from fem_strips.features.scribbles.reach import LONG_ALPHA
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import on_root

# At most so many nodes of each phase's strokes are used. Neighbours on a stroke tell little more.
MAX_SAMPLES_PER_PHASE = 700
# The number of kernels. The time of the classification grows in proportion.
LANDMARK_COUNT = 150
# The kernel is exp(−this), at a distance of one standard deviation in every response.
# Fitted by benchmarks/tune.py.
KERNEL_DECAY = 0.3
# A response counts less by this power of its width, since the strokes cover fewer independent
# values of it. Fitted by benchmarks/tune.py.
WIDTH_EXPONENT = 0.5
# The weight of a sample against the penalty on the coefficients. Fitted by benchmarks/tune.py.
SAMPLE_WEIGHT = 30.0
# Newton's method goes on to this tolerance, so that where it stops does not matter.
FIT_TOLERANCE = 1e-7
# A response that varies less than this is constant but for the solver's error. That of f is 1.
MIN_RESPONSE_DEVIATION = 1e-3


def require_scikit_learn() -> None:
    """Raise an ImportError that says how to install scikit-learn, if it is missing."""
    if find_spec("sklearn") is None:
        raise ImportError(
            "scribbles need scikit-learn, which comes with the extra fem-strips[scribbles]; "
            'in the folder of fem_strips, run: pip install ".[scribbles]"'
        )


def phases_of_strokes(field: NodalField, strokes: Ints) -> Ints:
    """Return the rising numbers of the phases that are drawn. Collective.

    Raises:
        ValueError: On every rank, if there are fewer than two, or one lies only on missing data.
    """
    comm = field.graph.comm
    is_drawn = strokes > 0
    phases = np.unique(allgather(comm, np.unique(strokes[is_drawn])))
    on_data = allgather(comm, np.unique(strokes[is_drawn & field.graph.present]))
    if len(phases) < 2:
        drawn = "only one" if len(phases) else "none"
        raise ValueError(f"scribbles need strokes of at least two phases, but these have {drawn}")
    unusable = np.setdiff1d(phases, on_data)
    if len(unusable):
        raise ValueError(f"the strokes of phase {unusable[0]} lie only on missing data")
    return phases


def train(field: NodalField, described: Description, strokes: Ints, phases: Ints) -> Classifier:
    """Learn to tell the `phases` by the responses under their strokes. Collective.

    Its α is provisional. `choose_alpha` can settle it only once there are probabilities.
    """
    responses, widths = described.responses
    means, deviations = _means_and_deviations(field, responses)
    importances = widths**-WIDTH_EXPONENT
    importances *= KERNEL_DECAY / importances.sum()
    scales = np.sqrt(importances) / deviations.clip(MIN_RESPONSE_DEVIATION)

    samples = [_sample_responses(field, responses, strokes == phase) for phase in phases]
    phase_of_sample = phases.repeat([len(each) for each in samples])
    points = (np.concatenate(samples) - means) * scales
    landmarks, weights, intercepts = on_root(
        field.graph.comm, lambda: _fit_kernels(points, phase_of_sample)
    )
    normalisation = described.normalisation
    return Classifier(
        phases=phases,
        dimension=np.array(field.dimension),
        value_means=normalisation.means,
        value_mixing=normalisation.mixing / normalisation.deviation,
        response_means=means[:, None].astype(np.float32),
        response_scales=scales[:, None].astype(np.float32),
        alpha=np.array(LONG_ALPHA),
        landmarks=landmarks.astype(np.float32),
        weights=weights.astype(np.float32),
        intercepts=intercepts[:, None].astype(np.float32),
    )


def _means_and_deviations(field: NodalField, responses: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each response, over all data. Collective."""
    means = np.array([field.mean(each) for each in responses])
    squares = np.array([field.mean(np.square(each)) for each in responses])
    return means, np.sqrt(np.maximum(squares - means**2, 0))


def _sample_responses(field: NodalField, responses: Floats, is_drawn: Bools) -> Floats:
    """Give every rank the (samples, filters) responses at some of the marked nodes. Collective.

    These are the nodes whose positions have the least hashes, so any number of ranks chooses alike.
    """
    comm = field.graph.comm
    nodes = np.flatnonzero(is_drawn & field.is_counted)
    hashes = scrambled(field.graph.order[nodes])
    own_choice = hashes.argsort()[:MAX_SAMPLES_PER_PHASE]
    choice = allgather(comm, hashes[own_choice]).argsort()[:MAX_SAMPLES_PER_PHASE]
    own_rows = np.ascontiguousarray(responses[:, nodes[own_choice]].T)
    return allgather(comm, own_rows)[choice].astype(float)


def _fit_kernels(points: Floats, phase_of_point: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the landmarks, their (phases, landmarks) weights, and the phases' intercepts."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import LogisticRegression

    kernels = Nystroem(gamma=1, n_components=min(LANDMARK_COUNT, len(points)), random_state=0)
    regression = LogisticRegression(solver="newton-cholesky", tol=FIT_TOLERANCE)
    sample_weights = np.full(len(points), SAMPLE_WEIGHT)
    regression.fit(kernels.fit_transform(points), phase_of_point, sample_weights)

    weights = regression.coef_ @ kernels.normalization_
    intercepts = regression.intercept_
    if len(weights) == 1:  # For two phases, scikit-learn gives only the odds of the second.
        weights = np.vstack([np.zeros_like(weights), weights])
        intercepts = np.append(0, intercepts)
    return kernels.components_, weights, intercepts
