"""The steps that any margin is fitted by: regressions, severities and their priors."""
