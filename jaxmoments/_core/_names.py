"""The name of a parameter, such as `dust.omega_beta2`, and what it says."""

import functools
import re
from collections.abc import Sequence
from typing import Literal

Form = Literal["omega", "coefficient"]
Role = Literal["amplitude", "spectral", "omega", "coefficient"]
FORMS: tuple[Form, Form] = ("omega", "coefficient")
_remembered = functools.lru_cache(maxsize=4096)


class Name(str):
    """`component.parameter`. It equals its text, so it finds a value in a user's dictionary.

    This is the only place that takes such a text apart. A component's label holds no dot.
    """

    __slots__ = ()

    @classmethod
    def of(cls, label: str, parameter: str) -> "Name":
        return cls(f"{label}.{parameter}")

    @classmethod
    def of_moment(cls, label: str, form: Form, moment: str) -> "Name":
        return cls.of(label, f"{form}_{moment}")

    @property
    def label(self) -> str:
        """That of the component."""
        return self.partition(".")[0]

    @property
    def parameter(self) -> str:
        """The name within the component."""
        return self.partition(".")[2]

    @property
    @_remembered
    def role(self) -> Role:
        if self.parameter == "amplitude":
            return "amplitude"
        return next((form for form in FORMS if self.parameter.startswith(f"{form}_")), "spectral")

    @property
    def is_moment(self) -> bool:
        return self.role in FORMS

    @property
    def is_signal(self) -> bool:
        """Whether it is in the data's unit, and so adds up over emitters."""
        return self.role in ("amplitude", "coefficient")

    @property
    def moment(self) -> str:
        """A moment's powers, such as `beta1_temperature1`."""
        return self.parameter.partition("_")[2]

    @property
    def amplitude(self) -> "Name":
        """The amplitude of the same component."""
        return self.of(self.label, "amplitude")

    @property
    def without_stokes(self) -> "Name":
        """The name of which a row such as `dust.amplitude[Q]` is a part."""
        return Name(re.sub(r"\[[IQU]\]$", "", self))

    def powers(self, parameters: Sequence[str]) -> tuple[int, ...] | None:
        """A moment's power of each of its SED's parameters. None if it is no moment of those."""
        pattern = "".join(f"(?:_{re.escape(name)}([1-9][0-9]*))?" for name in parameters)
        found = re.fullmatch(pattern, f"_{self.moment}") if self.is_moment else None
        return tuple(int(power or 0) for power in found.groups()) if found else None

    @_remembered
    def in_form(self, form: Form) -> "Name":
        """The same moment as an omega or as a coefficient. Any other name stays as it is."""
        return self.of_moment(self.label, form, self.moment) if self.is_moment else self
