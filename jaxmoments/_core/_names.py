"""The name of a parameter, such as `dust.omega_beta2`, and what it says."""

from typing import Literal

Form = Literal["omega", "coefficient"]
Role = Literal["amplitude", "spectral", "omega", "coefficient"]
FORMS: tuple[Form, Form] = ("omega", "coefficient")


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

    def in_form(self, form: Form) -> "Name":
        """The same moment as an omega or as a coefficient. Any other name stays as it is."""
        return self.of_moment(self.label, form, self.moment) if self.is_moment else self
