"""What `Adaptive` knows between two rounds."""

from dataclasses import dataclass, field, replace
from typing import Any

from sparsekalman.arrays import Array, Indices, no_indices
from sparsekalman.methods.adaptive.frame import Shift, Site
from sparsekalman.methods.adaptive.inference.noise import Weights
from sparsekalman.methods.adaptive.inference.state import Belief, Noise
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.slopes.state import Slopes, Survey
from sparsekalman.methods.records import Round
from sparsekalman.methods.task import Task


@dataclass(frozen=True)
class Trust:
    """The trust region, and how the last steps went.

    Attributes:
        aim: The support for which `radius` holds.
        rejections: Steps in a row that failed.
        blind_steps: Steps in a row whose gain was too small to see through the model's noise.
        gains: Those of the last few steps, in squared deviations.
    """

    radius: float
    aim: tuple[int, ...] | None = None
    rejections: int = 0
    blind_steps: int = 0
    gains: tuple[float, ...] = ()

    def renewed(self, radius: float) -> "Trust":
        return Trust(radius, self.aim, gains=self.gains)


@dataclass(frozen=True)
class Tour:
    """The other starts.

    Attributes:
        home: The best search so far, while another start is tried.
        racers: The searches that run side by side, each with the runs that it has made.
        starts: How many there have been, and `reached` how many of them led to this search's minimum.
        first_cost: The runs made before the first restart.
        steps: Those taken since the window last grew.
        over: Whether no further start is worth making.
        linear: Whether runs all over the prior have followed the slopes.
    """

    home: "Search | None" = None
    racers: tuple[tuple["Search", int], ...] = ()
    starts: int = 1
    reached: int = 1
    first_cost: int = 0
    steps: int = 0
    over: bool = False
    linear: bool = False


@dataclass(frozen=True)
class Search:
    """The state at the start of a round.

    Attributes:
        discounting: Whether outliers are left out of the fit for now.
        explained_by: The outliers without which the fit left only noise, once they have been put back.
        aims: Each support that a step has aimed at since the fit last improved much, and `aims_misfit` that fit.
        flips: How often since then an outlier has been taken back.
        taken: The rivals' supports that have taken over.
        laps: The gain from each sweep to the next, where sweeps are too costly to make after every step.
        stretch: (2, d) the factors by which runs showed each interval to be too short, below and above.
        averaged: The estimate and its run, if the average over supports or a shift sets it apart from the site.
        discarded: Runs that looked sound, but that other runs contradicted.
    """

    survey: Survey
    belief: Belief
    trust: Trust
    history: tuple[Round, ...]
    discounting: bool = False
    explained_by: Indices = field(default_factory=no_indices)
    aims: tuple[tuple[int, ...], ...] = ()
    aims_misfit: float = float("inf")
    flips: int = 0
    taken: tuple[tuple[int, ...], ...] = ()
    laps: tuple[float, ...] = ()
    tour: Tour = field(default_factory=Tour)
    stretch: Array | None = None
    shift: Shift | None = None
    averaged: Site | None = None
    discarded: int = 0
    stop_reason: str = ""

    @property
    def site(self) -> Site:
        return self.survey.site

    @property
    def slopes(self) -> Slopes:
        return self.survey.slopes

    @property
    def noise(self) -> Noise:
        return self.belief.noise

    def surveyed(self, survey: Survey | None = None, **changes: Any) -> "Search":
        return replace(self, survey=replace(survey or self.survey, **changes))

    def believing(self, **changes: Any) -> "Search":
        return replace(self, belief=replace(self.belief, **changes))

    def touring(self, **changes: Any) -> "Search":
        return replace(self, tour=replace(self.tour, **changes))

    def with_noise(self, **changes: Any) -> "Search":
        noise = replace(self.noise, **changes)
        return self.believing(noise=noise).surveyed(variance=noise.variance)

    def weights(self, task: Task) -> Weights:
        return Weights(task.problem, self.noise, self.survey.scatter, self.site.runs)

    def surrogate(self, task: Task) -> Surrogate:
        slopes = self.slopes
        return Surrogate.at(task, self.site, slopes.known, slopes.rows, slopes.errors[slopes.known], self.weights(task))


@dataclass(frozen=True)
class Inheritance:
    """What is taken over from another solver: its estimate in u, and its slopes in x, with zeros where it had none."""

    point: Array
    residual: Array
    responses: Array
    history: tuple[Round, ...]
