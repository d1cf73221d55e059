"""A planner for many components with hidden wear, by best responses. It proves nothing.

`problem` states the system. `plans` finds one component's best response to the `prices` that the
others put on its failure, and `search` goes round the components until none gains. In play,
`policy` chooses among those plans again in each period, and `lookahead` improves on that for the
smallest systems. `rule` puts it all together as the rule `best-response`. `decentralised` plays
the plans as they are.

A component's best response is its cheapest way to act while the others keep to theirs. The price of
its failure is what that adds to the system's expected cost, given the others' risks.
"""
