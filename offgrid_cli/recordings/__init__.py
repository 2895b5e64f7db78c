"""Recorded data: a path goes in, and snapshots come out.

`formats/` opens a file as a `Table`, which is an array of numbers that can be read in pieces. `axes.py` finds the axis
along which its sensors lie. `Recording` then gives the chosen channels as complex samples against time, and
`covariances.py` forms their covariance, through `stft.py` if a band is given. `health.py` looks for faults.

`positions/` and `calibration.py` read the small tables that describe the array.
"""
