"""Maximum likelihood for Gaussian sources when the array or the noise is imperfect.

The covariance at one frequency is R = C A S Aᴴ Cᴴ + σ² Q. The matrices C and Q hold the faults, which `faults.py`
defines. As in `solvers/likelihood/`, the cost is log det R + tr(R⁻¹R̂), summed over the frequencies, and the
log-likelihood is −T times the cost. `methods/likelihood/fault_search.py` puts these steps together:

- `screening.py` tests cheaply whether there is any fault.
- `impulses.py` weights the snapshots of impulsive noise.
- `climb.py` fits the faults together with the sources, by the cost in `likelihood.py`.
- `evidence.py` decides which kinds of fault the data support.

Shapes use M sensors, K sources, T snapshots, F frequencies and P coordinates for each direction. Vectors are rows.
"""
