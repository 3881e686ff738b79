"""Pages and plots of what was measured. Only this folder needs matplotlib, from the `lab` extra."""

from ...protocol.errors import SwapmeetError

try:
    from .curves import plot_sweep
    from .page import render_page
    from .panels import plot_exchange
except ModuleNotFoundError as error:
    raise SwapmeetError(
        f"pictures need the {error.name} package; install swapmeet with its `lab` extra: "
        "in its folder, run pip install '.[lab]'"
    ) from None

__all__ = ["plot_exchange", "plot_sweep", "render_page"]
