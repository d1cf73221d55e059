"""A proven bracket on the optimum of a factored POMDP, which `problem` states.

The lower bound is the optimum on a grid of beliefs (`lower`), which `refinement` makes finer. The
upper bound is the cost of a policy from point-based value iteration (`point_based`, and without a
horizon `controllers`). `bracket` tightens them in turn, by the estimates of work in `sizes`.
"""
