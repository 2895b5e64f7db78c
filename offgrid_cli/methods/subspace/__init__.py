"""Methods that work on the covariance's eigenvectors: beamformers, MUSIC and ESPRIT."""
