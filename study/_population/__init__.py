"""Subjects' effect maps, the participants table and the formula: a population study's input."""
