"""One folder per analysis, each of which joins a model's parts and computes nothing itself.

The same names do the same jobs: ``settings``; ``problem``, from a study to the kernels' arrays;
``sampling`` and ``optimising``, which run the kernels and give ``estimates``; ``summary``, which
makes the result; and ``fitting``, which calls them in that order.
"""
