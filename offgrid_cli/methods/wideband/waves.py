import numpy as np

from offgrid_cli.methods.wideband.focusing import FocusingMethod
from offgrid_cli.types import Complex


class Waves(FocusingMethod):
    title = "WAVES"
    summary = "MUSIC on the focused signal subspaces, weighted by (λ − σ²) / √(λσ²) (Di Claudio and Parisi 2001)."

    def to_focus(self, covariances: Complex, count: int) -> Complex:
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(values / values[:, -1:], 1e-12)
        signal, noise = values[:, -count:], values[:, :-count].mean(axis=1, keepdims=True)
        weighted = vectors[:, :, -count:] * ((signal - noise) / np.sqrt(signal * noise))[:, None]
        return np.asarray(weighted @ weighted.conj().swapaxes(1, 2))
