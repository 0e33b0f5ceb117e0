"""Remedies, spelled so that they can be typed where they are shown."""

from typing import Any, NamedTuple


class Wording(NamedTuple):
    posterior: str | None  # how the user reaches the `Posterior`; None at the command line
    has_capacity: bool
    weaker_repulsion: str
    other_family: str  # with a place for its name

    def option(self, name: str, value: Any = None) -> str:
        if self.posterior is None:
            return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")
        shown = f'"{value}"' if isinstance(value, str) else value
        return name if value is None else f"{name}={shown}"

    def family(self, name: str) -> str:
        return self.other_family.format(name)

    def about_modes(self) -> str:
        if self.posterior is None:
            return "Keep one of them with --mode 0."
        return (
            f"Compare them with {self.posterior}.modes(), keep one with"
            f" {self.posterior}.select_mode(0), or predict with {self.posterior}.stack()."
        )


LIBRARY = Wording("posterior", True, "a smaller radius in the model", 'default_model(x, "{}")')
ESTIMATOR = Wording("posterior_", False, "repulsion=0.5", 'family="{}"')
COMMAND = Wording(None, False, "a smaller --radius", "--family {}")
