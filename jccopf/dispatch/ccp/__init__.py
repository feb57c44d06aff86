"""The paper's convex-concave procedure, and the convex relaxations that bound the cost from below."""
