"""Putting it together: from files to one subject's runs, or a cohort's."""
