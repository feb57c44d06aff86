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
from jccopf.report.canvas import BLUE, RED, own_look

PLOTS = (("dispatch", "line_flows"), ("errors", "pressures"))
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
    rows = jccopf.read_comparison(folder).table.query("status == 'solved'").sort_values("realised_cost")[::-1]
    names = rows["policy"]
    total = rows["realised_cost"] / 1e6
    lost = rows["lost_load_cost"] / 1e6
    with own_look():
        figure = Figure((9, 0.9 + 0.27 * len(rows)), layout="constrained")
        cost, short = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
        cost.barh(names, total - lost, color=BLUE, label="operation and reserves")
        bars = cost.barh(names, lost, left=total - lost, color=RED, label="lost load, at its price")
        cost.bar_label(bars, [f"{amount:,.1f}" for amount in total], padding=3)
        cost.legend(loc="upper right")
        short.bar_label(short.barh(names, rows["unserved_mwh"], color=RED), fmt="{:z,.0f}", padding=3)
        for axes, title, most in (
            (cost, "Realised cost, $ million", total),
            (short, "Lost load, MWh", rows["unserved_mwh"]),
        ):
            axes.set(title=title, xticks=[], xlim=(0, 1.2 * max(most.max(), 1)))
            axes.grid(False)
            axes.spines["bottom"].set_visible(False)
            axes.tick_params(length=0)
        return image_of(figure)


if __name__ == "__main__":
    name, picture = ("policies", policies(sys.argv[1])) if sys.argv[1:] else ("demo", demo())
    picture.quantize(256, dither=Image.Dither.NONE).save(target := IMAGES / f"{name}.png", optimize=True)
    print(f"Written to {target}: {target.stat().st_size / 1000:.0f} KB")
