from test_manual import ROOT, blocks


def test_the_correction_learns_to_plan_below_the_least_squares_forecast():
    scope = {}
    for code in blocks(ROOT / "docs/gradients.md", "python"):
        exec(code, scope)
    assert scope["result"].gradient.epsilon < 0
    assert all(0.7 < gain < 0.85 for gain in scope["gains"])
    assert scope["losses"][-1] < scope["loss"](0.85) < scope["losses"][0]
