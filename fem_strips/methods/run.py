"""From values on a mesh to strips: settles the parameters, and runs the loop with its search."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_strips.arrays import Array, Bools, Floats
from fem_strips.fem.smoother import Smoother
from fem_strips.fem.solver import PetscOptions, default_options
from fem_strips.methods.calibration import calibrated
from fem_strips.methods.colour import FROM_OPPONENT, TO_OPPONENT
from fem_strips.methods.loop import Loop, Search, State
from fem_strips.methods.published import SteepCells
from fem_strips.methods.refined import Ridges
from fem_strips.methods.schedule import Schedule
from fem_strips.model.options import Options, Parameters, checked, complete
from fem_strips.parallel import extremes, failing_together
from fem_strips.selection.cells import Cells

type Callback = Callable[[np.void], object]


class RunOptions(Options, total=False):
    petsc_options: PetscOptions | None
    callback: Callback | None


def checked_run_options(options: RunOptions) -> tuple[Options, PetscOptions, Callback | None]:
    """The model's options, PETSc's, and the callback."""
    model: Any = dict(options)
    petsc_options, callback = model.pop("petsc_options", None) or {}, model.pop("callback", None)
    if not isinstance(petsc_options, Mapping) or not all(isinstance(k, str) for k in petsc_options):
        raise ValueError(
            f"petsc_options must be a dict from names to values, not {petsc_options!r}"
        )
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, not {callback!r}")
    return checked(model), petsc_options, callback


@dataclass(frozen=True)
class Job:
    """What to do with a field."""

    options: Options  # Already checked.
    span: float  # Of f's values; it sets the scale of the default β.
    is_rgb: bool
    petsc_options: PetscOptions
    callback: Callback | None


@dataclass(frozen=True)
class Outcome:
    parameters: Parameters
    solver: dict[str, str]
    strips: Array
    history: Array
    # This rank's part:
    pieces: Array
    K: Bools
    u: Floats  # (channels, dofs)


def run(
    smoother: Smoother,
    cells: Cells,
    values: Callable[[], Floats],
    job: Job,
    state: State | None = None,
    save: Callable[[State], None] | None = None,
) -> Outcome:
    """Find strips, going on from `state` if that is given. Collective.

    `values` makes the (channels, dofs) values of f, which are not kept.
    """
    parameters = complete(job.options, cells.typical_size, job.span)
    is_refined = parameters.method == "refined"
    is_opponent = is_refined and job.is_rgb
    f = TO_OPPONENT @ values() if is_opponent else values()
    channels = smoother.load(f)
    if is_refined:
        parameters = calibrated(smoother, f, channels, job.options, cells.typical_size, job.span)
        data = [replace(channel, u=channel.u.copy()) for channel in channels]
    del f

    smallest, largest = extremes(cells.comm, cells.size)
    defaults = default_options(parameters.alpha / smallest**2, largest / smallest)
    smoother.reset(parameters.alpha, defaults, job.petsc_options)
    loop = Loop(smoother, cells, channels)
    search: Search
    if is_refined:
        search = Ridges(loop, data, parameters, job.options, job.span, is_opponent)
        del data
    else:
        search = SteepCells(loop, parameters)

    def report(state: State) -> None:
        if save is not None:
            save(state)
        with failing_together(cells.comm):
            if job.callback is not None:
                job.callback(state.history[-1].copy())

    state = state or State()
    loop.run(search, Schedule.of(parameters, job.options), state, report)
    u = np.array([channel.u + channel.mean for channel in channels])
    return Outcome(
        parameters=search.parameters,
        solver=smoother.solver_description,
        strips=state.strips,
        history=state.history,
        pieces=search.edge_pieces(state.strips),
        K=loop.K & smoother.known,
        u=FROM_OPPONENT @ u if is_opponent else u,
    )
