site_name: jccopf
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [reference/tables.css]
hooks: [scripts/manual.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            extensions: ["scripts/manual.py:AsAtRunTime"]
            docstring_style: null
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false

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
  - Development: [contributing.md, architecture.md]
