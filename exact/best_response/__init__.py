"""A planner for many components with hidden wear, by best responses. It proves nothing."""
