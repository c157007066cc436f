"""Effects in the population: means, group differences and covariates."""
