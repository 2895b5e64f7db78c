from offgrid_cli.methods.wideband.focusing import FocusingMethod
from offgrid_cli.types import Complex


class Cssm(FocusingMethod):
    title = "CSSM"
    summary = "MUSIC on the sum of the focused covariances (Wang and Kaveh 1985)."

    def to_focus(self, covariances: Complex, count: int) -> Complex:
        return covariances
