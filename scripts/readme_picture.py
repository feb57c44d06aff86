"""Draw the README's picture, docs/images/demo.png, from the demo case."""

import io
from pathlib import Path

from PIL import Image

import jccopf

PLOTS = (("dispatch", "line_flows"), ("errors", "pressures"))
TARGET = Path(__file__).resolve().parent.parent / "docs" / "images" / "demo.png"


def image_of(result: jccopf.Result, name: str) -> Image.Image:
    written = io.BytesIO()
    jccopf.plot(result, name).savefig(written, format="png", dpi=130)
    return Image.open(written)


def main() -> None:
    result = jccopf.solve(jccopf.demo_case())
    rows, gap = [[image_of(result, name) for name in row] for row in PLOTS], 24
    width, height = (side + gap for side in rows[0][0].size)
    picture = Image.new("RGB", (width * len(rows[0]) + gap, height * len(rows) + gap), "white")
    for down, row in enumerate(rows):
        for across, image in enumerate(row):
            picture.paste(image, (gap + across * width, gap + down * height))
    TARGET.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(256, dither=Image.Dither.NONE).save(TARGET, optimize=True)
    print(f"Written to {TARGET}: {TARGET.stat().st_size / 1000:.0f} KB")


if __name__ == "__main__":
    main()
