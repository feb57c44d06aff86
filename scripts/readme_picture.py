"""Draw the manual's pictures: python scripts/readme_picture.py [COMPARISON]

Without an argument, docs/images/demo.png from the demo case. With the folder of a comparison, such as one that
compare_policies.py wrote, docs/images/policies.png.
"""

import io
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import jccopf
from jccopf.report.canvas import BLUE, INK, RED, own_look

PLOTS = (("dispatch", "line_flows"), ("errors", "pressures"))
OFF_SCALE = 10  # a bar of over so many times the median runs off the picture, lest it flatten the others
IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def image_of(figure: Figure) -> Image.Image:
    figure.savefig(written := io.BytesIO(), format="png", dpi=130)
    return Image.open(written).convert("RGB")


def demo() -> Image.Image:
    result = jccopf.solve(jccopf.demo_case())
    rows = [[image_of(jccopf.plot(result, name)) for name in row] for row in PLOTS]
    gap = 24
    width, height = (side + gap for side in rows[0][0].size)
    picture = Image.new("RGB", (width * len(rows[0]) + gap, height * len(rows) + gap), "white")
    for down, row in enumerate(rows):
        for across, image in enumerate(row):
            picture.paste(image, (gap + across * width, gap + down * height))
    return picture


def policies(folder: str) -> Image.Image:
    """Each policy's cost above that of perfect forecasts, with its 95% interval, and its lost load."""
    comparison = jccopf.read_comparison(folder)
    table = comparison.table.set_index("policy")
    over_perfect = comparison.differences.query("against == 'perfect' and measure == 'realised_cost'")
    percent = over_perfect.set_index("policy")[["difference", "low", "high"]] * 100 / table["realised_cost"]["perfect"]
    percent = percent.sort_values("difference", ascending=False)
    names = [f"{policy}: {excess:+.1f}%" for policy, excess in percent["difference"].items()]
    lost = table["unserved_mwh"][percent.index]
    with own_look():
        figure = Figure((9, 1.0 + 0.33 * len(names)), layout="constrained")
        cost, short = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
        cost.barh(names, percent["difference"], 0.7, color=BLUE, alpha=0.75)
        cost.hlines(names, percent["low"], percent["high"], color=INK, linewidth=1.2)
        cost.axvline(0, color=INK, linewidth=0.6)
        cost.set(title="Realised cost above that with perfect forecasts, in %, with 95% intervals")
        to_scale = percent[percent["difference"] <= OFF_SCALE * abs(percent["difference"].median())]
        cost.set_xlim(min(to_scale.min(axis=None), 0) - 0.5, to_scale.max(axis=None) + 0.5)
        short.bar_label(short.barh(names, lost, 0.7, color=RED), fmt="{:z,.0f}", padding=3)
        short.set(title="Lost load, MWh", xticks=[], xlim=(0, 1.3 * max(lost.max(), 1)))
        for axes in (cost, short):
            axes.grid(False)
            axes.spines["bottom"].set_visible(False)
            axes.tick_params(length=0)
        return image_of(figure)


if __name__ == "__main__":
    name, picture = ("policies", policies(sys.argv[1])) if sys.argv[1:] else ("demo", demo())
    picture.quantize(256, dither=Image.Dither.NONE).save(target := IMAGES / f"{name}.png", optimize=True)
    print(f"Written to {target}: {target.stat().st_size / 1000:.0f} KB")
