"""A study, from its config to its run folder: config, plan, trials, store, tables."""
