"""Maximum likelihood for Gaussian sources in white noise. Start reading at `search.py`.

The cost is log det R + tr(R⁻¹R̂), summed over the frequencies, where R̂ is the sample covariance and R = A S Aᴴ + σ² I
is the model's. The log-likelihood is −T times the cost, plus a constant. Tolerances are in log-likelihood.

Shapes use M sensors, K sources, T snapshots, F frequencies, N search points and P coordinates for each direction.

Two costs shape the kernels. Numba counts a reference to every array that a call receives, those inside a tuple too, so
the innermost steps take only the arrays that they use. And Numba compiles all that a kernel calls anew at each level,
so a step with one caller is an `inlined_kernel`.
"""
