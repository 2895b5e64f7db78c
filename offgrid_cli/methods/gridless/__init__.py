"""Methods that need no grid: Toeplitz covariance fits, and Newtonised pursuit."""
