site_name: derbid
site_description: Day-ahead bids for an aggregator that moves prices
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - profiles.md
      - playing-days.md
      - days.md
      - sizing.md
      - orders.md
      - rivals.md
      - uncertainty.md
      - your-own-network.md
      - security.md
      - report.md
      - rts-gmlc.md
      - python.md
      - learning.md
      - extending.md
      - contributing.md
  - Explanations:
      - two-sellers.md
      - bids.md
      - model.md
      - algorithms.md
      - paper.md
      - benchmarks.md
  - Reference:
      - glossary.md
      - case-format.md
      - result-format.md
      - commands.md
      - reference.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [docs/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Docstrings]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            # Those of bases that are not public themselves
            inherited_members: [day, from_array, like, market_table, security_check, to_array]
            separate_signature: true
            show_root_heading: true
            show_source: false
