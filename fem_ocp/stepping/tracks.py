"""A form whose data vary in time. It is read at an instant when that is first asked for."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from ..forms.derivatives import BLUR, STATE, WIDTH, Block, CompiledForm
from ..time.steps import Instant
from .terms import WHEN, Differentiable, Inputs


@dataclass(frozen=True, eq=False)
class Instance:
    """A form, and the values of its own symbols: for each of their arrays, that array and what it is to hold."""

    form: CompiledForm
    data: list[tuple[np.ndarray, np.ndarray]]

    def load(self) -> None:
        """Give the symbols these values."""
        for array, values in self.data:
            array[:] = values


class Track:
    """The instances of a form, and which of their data have differed so far.

    Parameters
    ----------
    instance_at
        Returns the instance at an instant, unless the track is that of a single one.
    origin
        Is kept alive, so that a cache can know it by its address.
    left_out
        The steps that it is not read in, since other members of an ensemble see to them.
    """

    def __init__(
        self, instance_at: Callable[[Instant], Instance] | Instance, origin: object, left_out: frozenset[int]
    ) -> None:
        self._left_out = left_out
        self._instance_at = instance_at
        self.varies = not isinstance(instance_at, Instance)
        self._origin = origin
        self.instances: dict[Instant, Instance] = {}
        #: By the address of each form, its first instance and a mask of what has differed in each of its arrays.
        self._firsts: dict[int, tuple[Instance, list[np.ndarray]]] = {}
        self._term: FormTerm | None = None
        if isinstance(instance_at, Instance):
            self._note(instance_at)

    def include(self, instants: Iterable[Instant]) -> bool:
        """Read it at some instants. Return whether that has shown anything which the terms so far do not allow for."""
        if isinstance(self._instance_at, Instance):
            return False
        has_news = False
        for instant in instants:
            if instant not in self.instances and instant.step not in self._left_out:
                self.instances[instant] = instance = self._instance_at(instant)
                has_news |= self._note(instance)
        if self._firsts and not self._first.form.discretisation.numbering.all(not has_news):
            self._term = None
            return True
        return False

    @property
    def _first(self) -> Instance:
        return next(iter(self._firsts.values()))[0]

    def _note(self, instance: Instance) -> bool:
        if id(instance.form) not in self._firsts:
            self._firsts[id(instance.form)] = instance, [np.zeros(len(array), bool) for array, _ in instance.data]
            return True
        first, masks = self._firsts[id(instance.form)]
        has_news = False
        for (_, values), (_, earlier), mask in zip(instance.data, first.data, masks, strict=True):
            if values is not earlier and (is_new := (values != earlier) > mask).any():
                mask |= is_new
                has_news = True
        return has_news

    def over(self, instants: Iterable[Instant]) -> "FormTerm":
        """Return a term that serves at some instants, and at all that were read before."""
        self.include(instants)
        if self._term is None:
            forms = {key: first.form for key, (first, _) in self._firsts.items()}
            self._term = FormTerm(self.instances, self._first, forms, self._varying_symbols())
        return self._term

    def _varying_symbols(self) -> dict[int, frozenset[str]]:
        """Return by the address of each form its own symbols whose values have differed on any rank."""
        return {key: self._differing(*pair) if self.varies else frozenset() for key, pair in self._firsts.items()}

    @staticmethod
    def _differing(first: Instance, masks: list[np.ndarray]) -> frozenset[str]:
        for (array, _), mask in zip(first.data, masks, strict=True):
            array[:] = mask
        mine = {name for name, symbol in first.form.data.items() if symbol.values.any()}
        return frozenset().union(*first.form.discretisation.numbering.comm.allgather(mine))


class FormTerm(Differentiable):
    """A track's compiled form, or a derivative of it.

    Parameters
    ----------
    forms
        By the address of each form that the track's instances have, the one that this term assembles.
    varying
        By the same addresses, the forms' own symbols whose values differ among their instances.
    """

    def __init__(
        self,
        instances: dict[Instant, Instance],
        first: Instance,
        forms: dict[int, CompiledForm],
        varying: dict[int, frozenset[str]],
    ) -> None:
        self._instances = instances
        self._first = first
        self._by_root = forms
        self._forms = list(forms.values())
        self._varying = varying
        self._arrays = first.form.discretisation.arrays
        self._derived: dict[Hashable, FormTerm] = {}
        self._at_zero: tuple[list[bytes], np.ndarray] | None = None

    def _after(self, key: Hashable, operation: Callable[[CompiledForm], CompiledForm]) -> "FormTerm":
        if key not in self._derived:
            forms = {root: operation(form) for root, form in self._by_root.items()}
            self._derived[key] = FormTerm(self._instances, self._first, forms, self._varying)
        return self._derived[key]

    def _mentions(self, name: str) -> bool:
        return any(name in form.root.mentions for form in self._forms)

    def derivative(self, name: str) -> "FormTerm | None":
        return self.derivative_or_zero(name) if self._mentions(name) else None

    def derivative_or_zero(self, name: str) -> "FormTerm":
        """Return the derivative as a term, even if its forms do not mention the symbol."""
        return self._after(("derivative", name), lambda form: form.derivative(name))

    def along(self, name: str) -> "FormTerm | None":
        return self.along_or_zero(name) if self._mentions(name) else None

    def along_or_zero(self, name: str) -> "FormTerm":
        """Return likewise the derivative in a direction."""
        return self._after(("along", name), lambda form: form.along(name))

    def is_field(self, name: str) -> bool:
        return name in self._first.form.discretisation.fields

    def as_functional(self) -> "FormTerm":
        return self._after("paired", CompiledForm.paired)

    def rounded(self) -> "FormTerm":
        return self._after("rounded", CompiledForm.rounded) if self.is_piecewise else self

    def conduction(self) -> "FormTerm":
        """Return a Jacobian without what its cells have of reaction and convection."""
        return self._after("conduction", CompiledForm.conduction)

    @cached_property
    def blocks(self) -> list[Block]:
        """What the terms of a vector or a matrix are like."""
        return [each for form in self._forms for each in form.blocks]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether it has any that can be rounded."""
        return any(form.root.has_kinks for form in self._forms)

    @cached_property
    def is_piecewise(self) -> bool:
        return any(form.root.is_piecewise for form in self._forms)

    @cached_property
    def is_zero(self) -> bool:
        return all(form.is_zero for form in self._forms)

    @cached_property
    def _reads(self) -> frozenset[str]:
        return frozenset().union(*(form.reads for form in self._forms))

    def reads(self, name: str) -> bool:
        return name in self._reads

    @cached_property
    def _input_names(self) -> list[str]:
        names = {name.split()[0] if name.startswith((WIDTH, BLUR)) else name for name in self._reads}
        return sorted(names & self._arrays.keys() - {STATE})

    @cached_property
    def has_steady_data(self) -> bool:
        """Whether no data that it reads vary. A Jacobian may leave out those that do, as an ambient temperature."""
        varying = self._varying[id(self._first.form)]
        return len(self._forms) == 1 and not (varying and varying & self._reads)

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        instance = self._first if self.has_steady_data else self._instances[inputs[WHEN][node]]
        instance.load()
        for name in self._input_names:
            self._arrays[name][:] = inputs[name][node]
        self._arrays[STATE][:] = state
        return self._by_root[id(instance.form)]()

    def over_time(
        self,
        instants: Sequence[Instant],
        fields: Mapping[str, np.ndarray],
        weights: np.ndarray,
        dtype: type = np.float64,
        chosen: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return its values (entry, instant) times the weights, in one sweep for each form that its data have.

        `fields` has the symbols' values as (entry, instant), or as one array for all. See `CompiledForm.over_time`.
        """
        instances = [self._first if self.has_steady_data else self._instances[each] for each in instants]
        for name, values in fields.items():
            if values.ndim == 1:
                self._arrays[name][:] = values
        runs = [list(run) for _, run in groupby(instances, lambda each: id(each.form))]
        parts = []
        last = 0
        for run in runs or [[]]:
            columns = slice(last, last := last + len(run))
            histories = {name: values[:, columns] for name, values in fields.items() if values.ndim == 2}
            form = self._by_root[id((run or [self._first])[0].form)]
            parts.append(form.over_time(histories | self._loaded(run, form), weights[columns], dtype, chosen))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _loaded(self, instances: list[Instance], form: CompiledForm) -> dict[str, np.ndarray]:
        """Give a form's own symbols their values in some instances. Return those that vary, as (entry, instance)."""
        varying = self._varying[id(form.root)] & form.reads
        histories = {name: np.empty((len(instances), len(form.data[name].values))) for name in varying}
        for number, instance in enumerate(instances if varying else instances[:1]):
            instance.load()
            for name, values in histories.items():
                values[number] = form.data[name].values
        return {name: values.T for name, values in histories.items()}

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        if not self.has_steady_data or any(inputs[name].strides[0] for name in self._input_names):
            return None
        key = [inputs[name][0].tobytes() for name in self._input_names]
        if self._at_zero is None or self._at_zero[0] != key:
            self._at_zero = key, self.at(0, np.zeros(len(self._arrays[STATE])), inputs).copy()
        return self._at_zero[1]
