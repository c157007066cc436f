"""The smoothing models of Basak and Purkayastha, from a study to a result."""
