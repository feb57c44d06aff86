site_name: jccopf
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [reference/tables.css]
hooks: [scripts/manual.py]

nav:
  - index.md
  - Guides: [tutorial.md, time-series.md, guarantees.md, ac.md, fine-gas.md, batches.md, gradients.md, cold-snap.md, compare.md, stretches.md, kernels.md]
  - Topics:
      - formats.md
      - importing.md
      - error-models.md
      - model.md
      - solving.md
      - ccp.md
      - commitment.md
      - results.md
      - report.md
      - rolling.md
      - settling.md
      - sweep.md
      - python.md
      - benchmarks.md
      - studies.md
  - Reference:
      - reference/commands.md
      - reference/cases.md
      - reference/outputs.md
      - reference/python.md
      - reference/kernels.md
  - Development: [changelog.md, contributing.md, architecture.md]
