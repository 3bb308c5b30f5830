"""An unfinished run's plan.json: all that was decided, so that it resumes as it began."""

from dataclasses import dataclass, replace

from rsedge.checkpoint import Description
from rsedge.models import model_spec
from rsedge.training.config import Settings
from rsedge.training.data.imbalance import Imbalance
from rsedge.training.data.splits import SplitRules
from rsedge.training.planning import TrainingPlan
from rsedge.training.recipes.base import Recipe
from rsedge.training.recipes.fast import FastRecipe
from rsedge.training.recipes.paper import PaperRecipe
from rsedge.training.recipes.shrinking import ShrinkingRecipe
from rsedge.training.recipes.student import StudentRecipe

FORMAT_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class StoredRecipe:
    """A recipe, under the name of its kind."""

    fast: FastRecipe | None = None
    shrinking: ShrinkingRecipe | None = None
    paper: PaperRecipe | None = None
    student: StudentRecipe | None = None

    def __post_init__(self) -> None:
        self.load()

    @classmethod
    def of(cls, recipe: Recipe) -> "StoredRecipe":
        if isinstance(recipe, StudentRecipe):
            return cls(student=recipe)
        if isinstance(recipe, ShrinkingRecipe):
            return cls(shrinking=recipe)
        if isinstance(recipe, FastRecipe):
            return cls(fast=recipe)
        if isinstance(recipe, PaperRecipe):
            return cls(paper=recipe)
        raise TypeError(f"StoredRecipe needs a field for {type(recipe).__name__}.")

    def load(self) -> Recipe:
        recipe = self.fast or self.shrinking or self.paper or self.student
        if recipe is None:
            raise ValueError("a plan has no recipe")
        return recipe


@dataclass(frozen=True, kw_only=True)
class StoredPlan:
    """A `TrainingPlan` as plain data."""

    settings: Settings
    description: Description
    imbalance: Imbalance
    labelled: int
    unlabelled: int
    recipe: StoredRecipe

    @classmethod
    def of(cls, plan: TrainingPlan) -> "StoredPlan":
        return cls(
            settings=plan.settings,
            description=plan.description,
            imbalance=plan.imbalance,
            labelled=plan.labelled,
            unlabelled=plan.unlabelled,
            recipe=StoredRecipe.of(plan.recipe),
        )

    def load(self, trained_on: str | None) -> TrainingPlan:
        return TrainingPlan(
            settings=replace(self.settings, trained_on=trained_on),
            spec=model_spec(self.settings.model),
            description=self.description,
            imbalance=self.imbalance,
            labelled=self.labelled,
            unlabelled=self.unlabelled,
            recipe=self.recipe.load(),
        )


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    settings: Settings  # as they were given
    split_rules: SplitRules
    # Fingerprints of the first seed's split, so that no test image slips into resumed training.
    scenes: str  # of their names and labels
    contents: str | None = None  # of their bytes and the teacher's
    unlabelled: int = 0  # how many such scenes the first seed took
    plans: tuple[StoredPlan, ...] = ()  # of each seed that has begun

    def plan_of(self, seed: int) -> TrainingPlan | None:
        for plan in self.plans:
            if plan.settings.seed == seed:
                return plan.load(self.settings.trained_on)
        return None

    def with_plan(self, plan: TrainingPlan) -> "RunRecord":
        return replace(self, plans=(*self.plans, StoredPlan.of(plan)))
