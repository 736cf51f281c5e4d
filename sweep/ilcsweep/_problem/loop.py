"""The learning loop of a sweep: its blocks, and the trial over which they act."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._control.feedback import Path
from ilcsweep._problem.blocks.basis_law import BasisLaw, Span
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.blocks.closed_loop import under_feedback
from ilcsweep._problem.blocks.model_laws import ModelLaw
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.parser import Expression, Scope
from ilcsweep._problem.key import derived


@dataclass(frozen=True)
class Loop:
    """e = e0 - P u, and the next input is Q (R u + g L e).

    The trial's `length` N and its `padding` K are expressions, like the blocks' numbers, so that
    each point has its own.
    """

    plant: Scaled
    law: Block
    learning_gain: Expression
    controller: Scaled | None = None
    inject: Path | None = None
    #: What the law takes the plant to be, if that is not the plant itself.
    model: Scaled | None = None
    shift: Expression | None = None
    filter: Block | None = None
    #: Whether the filter is R, and acts on the last input alone, or is Q.
    filters_memory: bool = False
    length: Expression | None = None
    skip: int = 0
    padding: Expression | None = None
    maps_input: bool = False
    #: The share of the gain on each update. Only the trials of [tracking] follow it.
    schedule: Expression | None = None

    #: The sample time. Any block that depends on it holds it too.
    dt: Expression | None = derived()
    #: The highest power p to which the z-domain test truncates the law.
    top: int = derived()
    #: Whether u itself is wanted, and not only F. Then the plant's gain cannot stand in for L's.
    shows_input: bool = derived()
    #: The names that the analyses' expressions may use.
    scope: Scope = derived()
    #: The greatest N in the sweep.
    samples: int | None = derived()
    #: The least N.
    fewest_samples: int = derived(0)
    #: The analyses' whole numbers, such as of trials, which points must share to run in step.
    whole_numbers: tuple[Expression, ...] = derived(())
    #: The greatest K in the sweep.
    most_padding: int = derived()
    #: The best estimate, if the plant is one of several that are plausible. All have its shift.
    nominal: Scaled | None = derived(None)
    #: Whether the shift exceeds the plant's delay somewhere, so that P is not lower triangular.
    plant_leads: bool = derived(False)

    def closed(self, plant: Scaled) -> System:
        """Return the plant or the model, with any feedback round it."""
        return under_feedback(plant, self.controller, self.inject)

    @property
    def outputs(self) -> int:
        """The number of channels of e."""
        return self.plant.channels[0]

    @property
    def inputs(self) -> int:
        """The number of channels of u."""
        return self.closed(self.plant).channels[1]

    @property
    def longest(self) -> int:
        """The most samples that the law works on."""
        return (self.samples or 0) + 2 * self.most_padding

    @property
    def uses_model(self) -> bool:
        return isinstance(self.law, ModelLaw)

    @property
    def law_filter(self) -> Block | None:
        """Any factor that the law adds to the right of Q."""
        return self.law.filter if isinstance(self.law, ModelLaw) else None

    @property
    def span(self) -> Span | None:
        """The span in which a basis law keeps the input. Its projection is R."""
        return self.law.span if isinstance(self.law, BasisLaw) else None

    @property
    def law_gains(self) -> list[Expression]:
        """The factors that do nothing but scale L."""
        return [self.learning_gain, *self.law.factored[0]]

    @property
    def update_blocks(self) -> list[Block]:
        """The law, and any filter."""
        return [self.law, self.filter] if self.filter else [self.law]

    @property
    def theta(self) -> Array | None:
        """The frequencies at which the plant was measured, if it is known only there."""
        return self.plant.theta

    @property
    def is_known_in_time(self) -> bool:
        return self.theta is None

    @property
    def varies(self) -> bool:
        """Whether the plant or the model varies along the trial."""
        return self.plant.varies or bool(self.model and self.model.varies)

    @property
    def lacks_z(self) -> str:
        """The reason why F has no response in z, or nothing if it has one."""
        if self.varies:
            return f"the {'plant' if self.plant.varies else 'model'} varies along the trial"
        return "the law keeps to the functions of its basis" if self.span else ""

    def frozen(self, share: float) -> Loop:
        """Return this loop with its plant and model frozen at a share of the trial, from 0 to 1."""
        law = self.law
        return replace(
            self,
            plant=self.plant.frozen(share),
            model=self.model and self.model.frozen(share),
            nominal=self.nominal and self.nominal.frozen(share),
            law=replace(law, model=law.model.frozen(share)) if isinstance(law, ModelLaw) else law,
        )

    @property
    def has_one_channel(self) -> bool:
        return self.inputs == self.outputs == 1

    @property
    def is_filtered(self) -> bool:
        return self.filter is not None or self.law_filter is not None

    @property
    def looks_ahead(self) -> bool:
        return self.plant_leads or any(block.looks_ahead for block in self.update_blocks)

    @cached_property
    def is_complex(self) -> bool:
        parts = self.plant, self.model, self.controller, *self.update_blocks, self.learning_gain
        return any(part.is_complex for part in parts if part)

    def needs_trial(self, analysis: str) -> int:
        """Return the trial's greatest length, or refuse an analysis in time if there is none."""
        if not self.is_known_in_time:
            raise SweepError(
                f"[{analysis}] needs the plant in time, but plant.frequency_response supports only "
                f'the z-domain test. Add plant.fit = "auto", or remove [{analysis}].'
            )
        if self.samples is None:
            raise SweepError(f"trial.samples is missing. [{analysis}] needs the trial's length.")
        return self.samples
