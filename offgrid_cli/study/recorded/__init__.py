"""Monte Carlo on real data: opening a config's recordings, and cutting them into trials."""
